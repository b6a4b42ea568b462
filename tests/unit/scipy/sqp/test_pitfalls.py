"""Problems on which an SQP method is apt to stop early, give up, or claim a success that it has not earned."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from optimiser_cases import tracking_problem
from scipy.optimize import LinearConstraint, rosen, rosen_der

import dynowrap as dw


def equal(fun):
    return {"type": "eq", "fun": fun}


def above(fun):
    return {"type": "ineq", "fun": fun}


def bowl(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] - 2) ** 2


@pytest.mark.parametrize(
    "problem",
    [
        {"fun": lambda x: np.nan},
        {"fun": lambda x: np.inf},
        {"fun": bowl, "jac": lambda x: [np.nan, 1]},
        {"fun": bowl, "constraints": above(lambda x: np.nan)},
        {"fun": lambda x: 1.0 if not x.any() else np.nan},
        {"fun": lambda x: 1.0 if not x.any() else np.nan, "jac": lambda x: [1, 1]},
    ],
)
def test_nan_is_never_a_success(solve, problem):
    result = solve(x0=[0, 0], **problem)
    assert (result.success, result.status) == (False, 11)
    assert "not finite" in result.message
    assert_allclose(result.x, 0)


@pytest.mark.parametrize("bad_call", range(2, 12))
@pytest.mark.parametrize("jac", [None, rosen_der])
def test_nan_at_one_point_does_not_end_the_solve(solve, bad_call, jac):
    calls = iter(range(1, 10_000))
    result = solve(lambda x: np.nan if next(calls) == bad_call else rosen(x), [-1.2, 1], jac=jac)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("log", [np.log, math.log])
def test_a_step_out_of_the_domain_is_shortened(solve, log):
    result = solve(lambda x: 10 * x[0] - log(x[0]), [3.0])
    assert result.success
    assert_allclose(result.x, 0.1, rtol=1e-4)


@pytest.mark.parametrize(
    ("constraints", "bounds", "conflicting"),
    [
        ([above(lambda x: x[0] - 1), above(lambda x: 5 - x[1]), above(lambda x: -x[0])], None, [0, 2]),
        ([equal(lambda x: x[0] + x[1] - 1), equal(lambda x: x[0] + x[1] - 2)], None, [0, 1]),
        ([equal(lambda x: x @ x + 1)], None, [0]),
        ([above(lambda x: 1 - x @ x), above(lambda x: x[0] + x[1] - 3)], None, [0, 1]),
        ([above(lambda x: x[0] + x[1] - 3)], [(0, 1), (0, 1)], [0]),
        ([above(lambda x: -1.0)], None, [0]),
        ([equal(lambda x: x[0] - 1)], [(0, 0), (0, 0)], [0]),
        ([above(lambda x: 1e-8 * (x[0] - 1)), above(lambda x: -1e-8 * x[0])], None, [0, 1]),
    ],
)
@pytest.mark.parametrize("x0", [[0, 0], [0.3, 2.1]])
def test_infeasible_problems_name_their_conflict(solve, constraints, bounds, conflicting, x0):
    result = solve(bowl, x0, constraints=constraints, bounds=bounds)
    assert (result.success, result.status, result.conflicting) == (False, 4, conflicting)
    assert f"constraints[{conflicting[0]}]" in result.message
    assert result.maxcv > 0


@pytest.mark.parametrize(
    "problem",
    [
        {"fun": lambda x: -x[0] + x[1] ** 2, "jac": lambda x: [-1, 2 * x[1]]},
        {"fun": lambda x: -x[0] - x[1]},
        {"fun": lambda x: -x @ x},
        {"fun": lambda x: -np.exp(x[0])},
        {"fun": lambda x: -x[0], "constraints": LinearConstraint([1, -2], 0, 0)},
    ],
)
def test_unbounded_problems(solve, problem):
    result = solve(x0=[1, 0.5], **problem)
    assert (result.success, result.status) == (False, 10)


def test_a_wrong_gradient_stalls(solve):
    result = solve(bowl, [0, 0], jac=lambda x: [1 - x[0], 2 - x[1]])
    assert (result.success, result.status) == (False, 8)
    assert "jac" in result.message


@pytest.mark.parametrize("factor", [1e-16, 1e-8, 1e8, 1e16])
@pytest.mark.parametrize("x0", [[0, 0], [-1.2, 1]])
def test_tiny_and_huge_costs(solve, factor, x0):
    result = solve(lambda x: factor * rosen(x), x0)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("x0", [[0, 0], [1, 2]])
@pytest.mark.parametrize("kind", [equal, above])
def test_tiny_and_huge_constraints(solve, factor, x0, kind):
    result = solve(bowl, x0, constraints=kind(lambda x: factor * (x[0] + x[1] - 7)))
    assert result.success
    assert_allclose(result.x, [4, 3], atol=1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("x0", [[0, 0], [3, 1]])
@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize("gradients", [False, True])
def test_tiny_and_huge_unknowns(solve, unit, x0, normalised, gradients):
    weight = 1 if normalised else unit**2
    jac = (lambda x: weight / unit * np.array([2, 6]) * (x / unit - [1, 2])) if gradients else None
    bounds = [(0, 10 * unit)] * 2 if unit > 1 else None
    result = solve(lambda x: weight * bowl(x / unit), unit * np.array(x0), jac=jac, bounds=bounds)
    assert result.success
    assert_allclose(result.x / unit, [1, 2], atol=1e-3)


def test_a_guess_near_zero_is_not_taken_for_tiny_data(solve):
    result = solve(bowl, [1e-12, 1e-9])
    assert result.success
    assert_allclose(result.x, [1, 2], atol=1e-4)


def test_a_cost_in_single_precision_is_not_taken_for_constant(solve):
    result = solve(lambda x: bowl(x.astype(np.float32)), [3, 5])
    assert_allclose(result.x, [1, 2], atol=1e-2)


def test_a_flat_cost_on_a_large_constant(solve):
    result = solve(lambda x: 5 + 1e-7 * rosen(x), [-1.2, 1], jac=lambda x: 1e-7 * rosen_der(x))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-2)


def test_a_distant_start_does_not_loosen_the_test(solve):
    result = solve(lambda x: np.cosh(x[0]) + (x[1] - 3) ** 2, [30, 0], options={"maxiter": 300})
    assert result.success
    assert_allclose(result.x, [0, 3], atol=1e-3)


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize("offset", [0, 1e-12, 1e-7])
def test_a_start_at_the_solution(solve, jac, offset):
    result = solve(rosen, [1 + offset, 1], jac=jac)
    assert result.success
    assert result.nit <= 5
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("jac", [None, "3-point"])
@pytest.mark.parametrize("bounds", [[(0, 0.5), (2.5, 3)], [(0.5, 0.5 + 1e-10), (1, 1)], [(1e-9, 2e-9), (0, 1e-300)]])
def test_nothing_is_evaluated_outside_the_bounds(variant, jac, bounds):
    lower, upper = np.transpose(bounds)

    def guarded(x):
        assert np.all((lower <= x) & (x <= upper))
        return bowl(x)

    result = dw.slsqp(guarded, [7, -7], jac=jac, bounds=bounds, constraints=above(guarded), variant=variant)
    assert result.success
    assert result.fun == pytest.approx(bowl(np.clip([1, 2], lower, upper)), abs=1e-6)


@pytest.mark.parametrize(
    "copies",
    [
        lambda h, g: [h, h],
        lambda h, g: [h, 3.7 * h, -h, h, 0.0],
        lambda h, g: [h, g, h + 0.3 * g],
        lambda h, g: [h, np.sin(h / 10)],
    ],
)
def test_repeated_equalities(solve, copies):
    def constraints(x):
        return copies(x @ x - 3, x[0] - x[1])

    result = solve(lambda x: -x.sum(), [2, 0.5, 0.1], constraints=equal(constraints))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("fun", [lambda x: x[0] + x[1], lambda x: x[0] ** 2 + 2 * x[1] ** 2])
def test_an_inconsistent_linearisation_at_the_start(solve, fun):
    circle = {"type": "eq", "fun": lambda x: x @ x - 2, "jac": lambda x: 2 * x}
    result = solve(fun, [0, 0], constraints=circle)
    assert result.success
    assert abs(result.fun) == pytest.approx(2, abs=1e-5)


def test_a_badly_scaled_bowl_takes_about_one_iteration_for_each_unknown(solve):
    weights = np.logspace(0, 6, 40)
    result = solve(lambda x: weights @ (x - 1) ** 2, np.zeros(40), jac=lambda x: 2 * weights * (x - 1))
    assert result.success
    assert result.nit <= 60
    assert_allclose(result.x, 1, atol=1e-4)


def test_a_hanging_chain_that_starts_straight(solve):
    """Its first linearisation is inconsistent, and its curvature is a thousand times that of the first Hessian."""
    links = 21

    def lengths(z):
        return np.diff([0, *z[::2], 1]) ** 2 + np.diff([0, *z[1::2], 0]) ** 2 - (1.5 / links) ** 2

    straight = np.column_stack([np.arange(1, links) / links, np.zeros(links - 1)]).ravel()
    result = solve(lambda z: z[1::2].sum(), straight, constraints=equal(lengths), tol=1e-9, options={"maxiter": 200})
    slopes = np.diff([0, *result.x[1::2], 0]) / np.diff([0, *result.x[::2], 1])
    assert result.success
    assert np.ptp(np.diff(slopes)) < 1e-3 < np.diff(slopes).min()  # Equal weights turn the slope by equal amounts.


def test_a_distant_constraint_without_slope_at_the_start(solve):
    result = solve(lambda x: x @ x, [0, 0], constraints=equal(lambda x: x[0] * x[1] - 1e4))
    assert result.success
    assert_allclose(np.abs(result.x), 100, rtol=1e-5)


def test_noisy_functions(solve):
    rng = np.random.default_rng(0)
    for _ in range(10):
        result = solve(
            lambda x: (1 + rosen(x)) * (1 + 1e-7 * rng.uniform(-1, 1)),
            [-1.2, 1, 0.5],
            jac=lambda x: rosen_der(x) + 1e-5 * rng.uniform(-1, 1, 3),
            tol=1e-12,
            options={"noise": 1e-7},
        )
        assert result.success
        assert_allclose(result.x, 1, atol=1e-3)


def test_hundreds_of_bounded_unknowns(solve):
    problem = tracking_problem(200)
    result = solve(**problem, tol=1e-10, options={"maxiter": 500})
    slope = problem["fun"](result.x)[1] - result.multipliers @ problem["constraints"].A
    assert result.success
    assert 50 < np.sum(np.abs(result.x) == 1) < 150
    assert np.abs(np.clip(result.x - slope, -1, 1) - result.x).max() < 1e-6
