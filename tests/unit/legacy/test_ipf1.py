import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dynowrap import Status, legacy
from dynowrap.legacy._examples import persson

FIRST, SECOND, OSCILLATOR = (persson.PROBLEMS[name] for name in ("test 1", "test 2", "Van der Pol"))


def test_the_examples_of_the_thesis():
    assert [check for check in persson.checks() if not check.passed] == []


@pytest.mark.parametrize("steps", [5, 20, 501])
def test_no_sawtooth_undercuts_the_true_minimum(steps):
    result = legacy.ipf1(**FIRST, penalties=[1], eps1=1e-16, steps=steps)
    assert result.success
    assert (result.fun, result.defect, result.cost) == pytest.approx((-72, 98, -170))
    assert_allclose(result.u[:, 0], 6 * result.t - 7, atol=1e-7)
    assert_allclose(result.x[:, 1], 2 + 2 * (3 * result.t**2 - 7 * result.t), atol=1e-7)


def test_trajectories_approach_the_exact_ones():
    result = legacy.ipf1(**SECOND, penalties=[1, 100, 1e4, 1e6], eps1=1e-10)
    t, decay = result.t, np.exp(-3 * result.t)
    assert_allclose(result.x.T, [decay * (1 - t), decay], atol=1e-5)
    assert_allclose(result.u.T, [decay * (t - 2), decay * (t - 1)], atol=1e-4)


def test_the_discretisation_has_order_four():
    values = [legacy.ipf1(**OSCILLATOR, penalties=[10], eps1=1e-14, steps=n).fun for n in (20, 40, 80)]
    assert np.log2(np.divide(*np.diff(values))) == pytest.approx(4, abs=0.3)


def test_the_iteration_is_that_of_the_thesis():
    """An independent rerun of the listing, stopped as early as in the thesis, gave these values."""
    result = legacy.ipf1(**SECOND, eps1=0.1)
    assert_allclose(result.history[:, 1], [1.77871, 1.98495, 2.00125, 2.00381], atol=1e-5)


def test_eps2_ends_the_sequence_or_fails_it():
    result = legacy.ipf1(**FIRST, eps2=0.01)
    assert (result.success, result.penalty, len(result.history)) == (True, 100, 3)
    result = legacy.ipf1(**FIRST, eps2=1e-9)
    assert not result.success
    assert "penalties" in result.message


def test_guesses_and_a_tolerance_for_each_penalty():
    cold = legacy.ipf1(**OSCILLATOR, penalties=[1, 10], eps1=[25, 1e-8])
    assert cold.fun == pytest.approx(2.3436120, abs=1e-6)
    warm = legacy.ipf1(**OSCILLATOR, penalties=[10], u=cold.u, x=cold.x, max_iterations=0)
    assert warm.fun == pytest.approx(cold.fun, abs=1e-2)


JACOBIANS = {
    "f_jac": lambda t, x, u: ([[-1, 0], [1, -2]], np.array([[1, 1], [1, 0]])),
    "running_jac": lambda t, x, u: ([8 * x[0], 10 * x[1]], 2 * u),
    "final_jac": lambda x: 2 * x,
}


@pytest.mark.parametrize(("supplied", "compile"), [({}, False), (JACOBIANS, False), (JACOBIANS, True)])
def test_every_source_of_derivatives(supplied, compile):
    result = legacy.ipf1(**SECOND, **supplied, steps=20, penalties=[1, 10], compile=compile)
    assert result.success
    assert result.fun == pytest.approx(1.9720069, abs=1e-5)


def test_wrong_derivatives_stall():
    result = legacy.ipf1(**SECOND, steps=20, final_jac=lambda x: -2 * x)
    assert (result.success, result.status) == (False, Status.STALLED)


def test_a_shifted_start_and_no_controls():
    result = legacy.ipf1(lambda t, x, u: 2 * t, None, None, [1], ncont=0, t0=1, tf=3, steps=4)
    assert result.u.shape == (5, 0)
    assert_allclose(result.x[:, 0], result.t**2)


def test_unbounded_and_undefined_problems():
    assert legacy.ipf1(**{**FIRST, "running": None}, steps=10).status == Status.UNBOUNDED
    assert legacy.ipf1(**{**FIRST, "running": lambda t, x, u: np.log(u[0] - 1)}).status == Status.NOT_FINITE


def test_a_step_out_of_the_domain_is_shortened():
    result = legacy.ipf1(lambda t, x, u: u, lambda t, x, u: 90 * u[0] - np.log(u[0]), None, [0], ncont=1, tf=1, u=1)
    assert result.success
    assert_allclose(result.u, 1 / 90, rtol=1e-3)


def test_limits_return_the_best_point():
    seen = []
    result = legacy.ipf1(**OSCILLATOR, max_iterations=5, callback=lambda iteration, value: seen.append(value))
    assert (result.status, result.nit, result.fun) == (Status.MAX_ITERATIONS, 5, min(seen))
    assert legacy.ipf1(**OSCILLATOR, callback=lambda iteration, value: iteration == 2).nit == 2
    result = legacy.ipf1(**persson.PROBLEMS["crane"], time_limit=0.02)
    assert result.status == Status.TIME_LIMIT
    assert np.isfinite([result.fun, *result.x.flat]).all()


@pytest.mark.parametrize("call", [1, 1000])
@pytest.mark.parametrize(
    ("fault", "error"),
    [(lambda: {}[0], KeyError), (lambda: None, TypeError), (lambda: 1j, TypeError), (lambda: [1, 2], ValueError)],
)
def test_faults_reach_the_caller(call, fault, error):
    calls = itertools.count(1)
    with pytest.raises(error):
        legacy.ipf1(
            **{**FIRST, "running": lambda t, x, u: fault() if next(calls) == call else u[0] ** 2}, compile=False
        )


@pytest.mark.parametrize(
    "arguments",
    [
        {"tf": 0},
        {"steps": 0},
        {"steps": 10**9},
        {"ncont": -1},
        {"penalties": [10, 1]},
        {"penalties": []},
        {"eps1": [1, 2]},
        {"eps2": -1},
        {"u": np.zeros(7)},
        {"x0": [np.inf, 0]},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        legacy.ipf1(**{**FIRST, **arguments})


def test_small_data_do_not_end_the_descent_at_the_guess():
    result = legacy.ipf1(lambda t, x, u: u, lambda t, x, u: x @ x + u @ u, None, [1e-4], ncont=1, tf=1)
    assert result.success and result.fun == pytest.approx(1e-8 * np.tanh(1), rel=1e-3)
