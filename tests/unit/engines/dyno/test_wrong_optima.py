"""Points that look converged and are not, each beside its closed form."""

import math

import numpy as np
import pytest
from pytest import approx

import dynowrap as dw

both = pytest.mark.parametrize("compile", [True, False], ids=["traced", "callbacks"])


def effort(t, x, u, p):
    return u @ u


def ends(value):
    return dw.Final(lambda t, x, u, p: x[0], equals=value)


def solved(problem, method="dyno", **options):
    solution = dw.solve(problem, method=method, **options)
    assert solution.success, solution.message
    return solution


@both
def test_a_faint_part_of_the_cost_is_optimised(compile):
    problem = dw.Problem(
        lambda t, x, u, p: u, [1, 1], 1, intervals=3, controls=[dw.Control(0, -2, 2)] * 2,
        running_cost=lambda t, x, u, p: u[0] ** 2 + 1e-9 * u[1] ** 2,
        final_cost=lambda t, x, u, p: x[0] ** 2 + 3e-9 * x[1] ** 2,
    )  # fmt: skip
    assert solved(problem, compile=compile).x[-1] == approx([1 / 2, 1 / 4], rel=1e-3)


@both
def test_an_offset_costs_no_digits(compile):
    problem = dw.Problem(
        lambda t, x, u, p: u, [1e6 + 1], 1, intervals=3, controls=dw.Control(), running_cost=effort,
        final_cost=lambda t, x, u, p: (x[0] - 1e6) ** 4,
    )  # fmt: skip
    end = max(np.roots([2, 0, 1, -1]).real)
    assert solved(problem, compile=compile).cost == approx((1 - end) ** 2 + end**4, rel=1e-6)


@both
def test_a_limit_written_into_its_function_keeps_its_digits(compile):
    problem = dw.Problem(
        lambda t, x, u, p: -u * x, [1], 1, intervals=2, controls=dw.Control(5, 0, 100), running_cost=effort,
        constraints=dw.Final(lambda t, x, u, p: x[0] - 1e-12, upper=0),
    )  # fmt: skip
    assert solved(problem, compile=compile).cost == approx((12 * math.log(10)) ** 2, rel=1e-4)


@both
def test_a_pulse_that_a_control_multiplies(compile):
    problem = dw.Problem(
        lambda t, x, u, p: [u[0] * (1 + np.exp(-(((t - 0.377) / 2e-3) ** 2)) / (2e-3 * math.sqrt(math.pi)))], [0], 1,
        intervals=2, controls=dw.Control(), running_cost=effort, constraints=ends(1),
    )  # fmt: skip
    assert solved(problem, compile=compile).cost == approx(1 / 5, rel=1e-5)


@pytest.mark.parametrize("method", ["dyno", "seek"])
def test_max_step_finds_a_pulse_too_narrow_for_the_audit(method):
    problem = dw.Problem(
        lambda t, x, u, p: [p[0] + (1e4 if 0.31313 <= t < 0.31323 else 0)], [0], 1, intervals=1,
        parameters=[dw.Free(1)], constraints=ends(3),
    )  # fmt: skip
    assert solved(problem, method, compile=False, max_step=4e-4).p == approx([2], rel=1e-5)


@both
@pytest.mark.parametrize("side", [-1, 1])
def test_a_kink_is_left_on_either_side(compile, side):
    problem = dw.Problem(
        lambda t, x, u, p: [max(0, side * u[0])], [0], 1, intervals=4, controls=dw.Control(), running_cost=effort,
        final_cost=lambda t, x, u, p: (x[0] - 1) ** 2,
    )  # fmt: skip
    assert solved(problem, compile=compile).cost == approx(1 / 2, rel=1e-5)


@pytest.mark.parametrize("method", ["dyno", "ipf1"])
@pytest.mark.parametrize("side", [-1, 1])
def test_an_inflection_is_left_on_either_side(method, side):
    problem = dw.Problem(
        lambda t, x, u, p: u**3, [0], 1, intervals=2, controls=dw.Control(),
        running_cost=lambda t, x, u, p: 0.75 * u[0] ** 4, final_cost=lambda t, x, u, p: side * x[0],
    )  # fmt: skip
    assert solved(problem, method).cost == approx(-1 / 4, rel=1e-4)


def test_seek_leaves_an_inflection():
    problem = dw.Problem(
        lambda t, x, u, p: p**3, [0], 1, parameters=[dw.Free(0)],
        final_cost=lambda t, x, u, p: x[0] + 0.75 * p[0] ** 4,
    )  # fmt: skip
    assert solved(problem, "seek").cost == approx(-1 / 4)


def test_least_fuel_burns_first_and_last():
    n, horizon = 24, 4
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], u[0]], [1, 0], horizon, intervals=n, controls=dw.Control(),
        running_cost=lambda t, x, u, p: abs(u[0]), constraints=dw.Final(lambda t, x, u, p: x, equals=[0, 0]),
    )  # fmt: skip
    assert solved(problem).cost == approx(2 / (horizon - horizon / n), rel=1e-7)


@both
def test_a_narrow_speed_limit_cannot_slip_between_sites(compile):
    """One of ten equal intervals is driven at 4 and the rest at 10."""
    sign = dw.Path(lambda t, x, u, p: u[0] + 6 * np.exp(-(((x[0] - 44.5) / 0.1) ** 2)), upper=10)
    problem = dw.Problem(
        lambda t, x, u, p: u, [0], dw.Free(15, 1, 100), intervals=10, controls=dw.Control(7, 0, 10),
        final_cost=lambda t, x, u, p: t, constraints=[ends(100), sign],
    )  # fmt: skip
    assert solved(problem, compile=compile).tf == approx(1000 / 94, rel=1e-4)


@pytest.mark.parametrize("cost", [lambda p: 1 + 1 / p, lambda p: np.exp(-p)], ids=["hyperbola", "exponential"])
def test_a_cost_that_only_falls_is_unbounded(cost):
    problem = dw.Problem(
        lambda t, x, u, p: [cost(p[0])], [0], 1, parameters=[dw.Free(1, lower=0.1)], final_cost=lambda t, x, u, p: x[0]
    )
    with pytest.warns(dw.SolveWarning):
        assert dw.solve(problem, method="dyno").status == dw.Status.UNBOUNDED


def test_a_minimum_far_from_the_guess_is_still_one():
    problem = dw.Problem(
        lambda t, x, u, p: u, [0], dw.Free(1, 0.1), intervals=2, controls=dw.Control(), constraints=ends(1),
        running_cost=lambda t, x, u, p: u[0] ** 2 + 1e-8,
    )  # fmt: skip
    assert solved(problem).tf == approx(1e4, rel=1e-3)
