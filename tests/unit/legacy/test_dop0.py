import itertools
import math
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dynowrap import Status, legacy
from dynowrap.legacy._examples import bryson

GLIDE = {"step": bryson.glide, "phi": lambda x: x[1], "x0": [0, 0], "u": [1, 0.75, 0.5, 0.25, 0], "k": -7, "tol": 5e-5}


def glide_jac(i, x, u, h=0.2):
    return [[1, 0], [h * np.cos(u[0]), 1]], [h * np.cos(u[0]), h * (h * np.cos(2 * u[0]) / 2 - x[0] * np.sin(u[0]))]


def test_the_example_of_the_book():
    assert [check for check in bryson.checks() if not check.passed] == []


def test_forty_steps_against_the_closed_form():
    n = 40
    result = legacy.dop0(**{**GLIDE, "step": partial(bryson.glide, h=1 / n), "u": np.ones(n), "k": -n, "tol": 1e-10})
    assert result.success
    assert result.fun == pytest.approx(1 / math.tan(math.pi / (4 * n)) / (4 * n), abs=1e-12)
    assert_allclose(result.u[:, 0], math.pi / 2 * (1 - (np.arange(n) + 0.5) / n), atol=1e-8)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    "supplied", [{}, {"step_jac": glide_jac}, {"step_jac": glide_jac, "phi_jac": lambda x: [0, 1]}]
)
def test_every_source_of_derivatives_gives_the_same_history(compile, supplied):
    assert_allclose(legacy.dop0(**GLIDE, **supplied, compile=compile).history, legacy.dop0(**GLIDE).history, atol=1e-9)


def test_supplied_derivatives_are_used():
    doubled = legacy.dop0(**GLIDE, phi_jac=lambda x: [0, 2], max_iterations=1)
    assert doubled.history[0, 1] == pytest.approx(2 * 0.3553155)


def test_minimising_with_two_controls_against_the_riccati_solution():
    rng = np.random.default_rng(1)
    a, b, x0 = 0.4 * rng.normal(size=(3, 3)), 0.5 * rng.normal(size=(3, 2)), rng.normal(size=3)
    riccati = np.eye(3)
    for i in reversed(range(6)):
        gain = np.linalg.solve((1 + i / 6) * np.eye(2) + b.T @ riccati @ b, b.T @ riccati @ a)
        riccati = a.T @ riccati @ (a - b @ gain)
    result = legacy.dop0(
        lambda i, x, u: [*(a @ x[:3] + b @ u), x[3] + (1 + i / 6) * u @ u],
        lambda x: x[:3] @ x[:3] + x[3],
        [*x0, 0],
        np.zeros((6, 2)),
        k=0.1,
        tol=1e-11,
    )
    assert result.success
    assert result.fun == pytest.approx(x0 @ riccati @ x0)
    assert_allclose(result.costate0, [*(2 * riccati @ x0), 1], atol=1e-8)
    assert_allclose(result.u[0], -gain @ x0, atol=1e-8)


def test_the_step_number_is_an_integer_that_can_index():
    targets = [3.0, -1.0, 2.0]
    arguments = lambda i, x, u: x + (u - targets[i]) ** 2, lambda x: x[0], [0], np.zeros(3)
    assert_allclose(legacy.dop0(*arguments, k=0.4, tol=1e-8, compile=False).u[:, 0], targets)
    assert_allclose(legacy.dop0(*arguments, k=0.4, tol=1e-8).u[:, 0], targets)


def test_a_factor_that_is_too_large_returns_the_best_point():
    result = legacy.dop0(**{**GLIDE, "k": -40}, max_iterations=50)
    assert (result.success, result.nit) == (False, 50)
    assert "smaller `k`" in result.message
    assert result.fun == result.x[-1, 1] >= result.history[:, 0].max()


def test_a_jump_onto_a_plateau_is_no_success():
    result = legacy.dop0(lambda i, x, u: u, lambda x: -np.exp(-(x[0] ** 2)), [0], [0.5], k=50, tol=1e-6)
    assert (result.status, result.u[0, 0]) == (Status.STALLED, 0.5)


def test_a_step_out_of_the_domain_is_shortened():
    result = legacy.dop0(lambda i, x, u: u, lambda x: x[0] ** 4 - np.log(x[0]), [0], [3], k=0.1, tol=1e-9)
    assert result.success
    assert result.u[0, 0] == pytest.approx(0.5**0.5)


def test_nan_at_the_guess():
    result = legacy.dop0(**{**GLIDE, "phi": lambda x: np.log(-x[1])})
    assert (result.success, result.status, result.nit) == (False, Status.NOT_FINITE, 0)


def test_limits_and_callback():
    endless = {**GLIDE, "k": -1e-9, "tol": 0, "max_iterations": 10**7}
    assert legacy.dop0(**endless, time_limit=0.02).status == Status.TIME_LIMIT
    assert legacy.dop0(**endless, callback=lambda iteration, phi: iteration == 3).nit == 3
    assert legacy.dop0(**GLIDE, max_iterations=0).fun == pytest.approx(0.2779797)


@pytest.mark.parametrize("call", [1, 100])
@pytest.mark.parametrize(
    ("fault", "error"),
    [(lambda: {}[0], KeyError), (lambda: None, TypeError), (lambda: [1j, 0], TypeError), (lambda: [1], ValueError)],
)
def test_faults_reach_the_caller(call, fault, error):
    calls = itertools.count(1)
    with pytest.raises(error):
        legacy.dop0(**{**GLIDE, "step": lambda *z: fault() if next(calls) == call else bryson.glide(*z)}, compile=False)


@pytest.mark.parametrize(
    "arguments",
    [{"k": 0}, {"tol": -1}, {"u": []}, {"u": [math.nan]}, {"x0": [[0, 0]]}, {"step_jac": lambda i, x, u: ([1], [1])}],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=f"`{next(iter(arguments))}`"):
        legacy.dop0(**{**GLIDE, **arguments})
