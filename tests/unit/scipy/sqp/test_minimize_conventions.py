"""`dw.slsqp` takes what `minimize(method="SLSQP")` takes, and says what is wrong with anything else."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize, rosen, rosen_der
from scipy.sparse import csr_array

import dynowrap as dw


def distance(x, a=1, b=2.5):
    return (x[0] - a) ** 2 + (x[1] - b) ** 2


WALLS, GAPS = np.array([[1.0, -2], [-1, -2], [-1, 2]]), np.array([2.0, 6, 2])


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x: WALLS @ x + GAPS},
        [{"type": "INEQ", "fun": lambda x, k: WALLS[k] @ x + GAPS[k], "args": (k,)} for k in range(3)],
        ({"type": "ineq", "fun": lambda x, a: a @ x + GAPS, "jac": lambda x, a: a, "args": [WALLS]},),
        LinearConstraint(WALLS, -GAPS),
        LinearConstraint(csr_array(-WALLS), ub=GAPS),
        LinearConstraint(WALLS[:2], [-2, -6], [2, np.inf]),
        NonlinearConstraint(lambda x: WALLS @ x, [-2, -6, -np.inf], [-2, np.inf, np.inf]),
        [NonlinearConstraint(lambda x: 2 * x[1] - x[0], -2, 2, jac=lambda x: [-1, 2]), LinearConstraint([1, 2], ub=6)],
    ],
)
@pytest.mark.parametrize("bounds", [None, [(0, None), (0, np.inf)], Bounds(0, np.inf), np.array([[0, 9], [0, 9]])])
def test_forms_of_constraints_and_bounds(constraints, bounds):
    result = minimize(distance, (2, 0), method=dw.slsqp, bounds=bounds, constraints=constraints)
    assert (result.success, result.status) == (True, 0)
    assert_allclose(result.x, [1.4, 1.7], atol=1e-6)
    assert_allclose(result.jac, [0.8, -1.6], atol=1e-5)
    assert np.abs(result.multipliers).max() == pytest.approx(0.8, abs=1e-5)


@pytest.mark.parametrize("entry", [dw.slsqp, lambda *a, **k: minimize(*a, method=dw.slsqp, **k)])
def test_args_and_a_gradient_returned_with_the_cost(entry):
    calls = []

    def both(x, a, b):
        calls.append(x)
        return distance(x, a, b), 2 * (x - [a, b])

    result = entry(both, [0, 0], args=(3, 4), jac=True)
    assert_allclose(result.x, [3, 4])
    assert result.nfev == len(calls) <= 4


def test_counts_include_differences_and_given_gradients_spare_them():
    calls = []
    result = minimize(lambda x: calls.append(x) or rosen(x), [0, 0], method=dw.slsqp)
    assert result.nfev == len(calls) >= 3 * result.njev
    mixed = minimize(rosen, [0, 0], jac=rosen_der, method=dw.slsqp, constraints={"type": "ineq", "fun": sum})
    assert mixed.nfev < 2 * mixed.njev


@pytest.mark.parametrize(("options", "step"), [({"eps": 1e-3}, 1e-3), ({"finite_diff_rel_step": 1e-3}, 5e-3)])
def test_difference_steps(options, step):
    points = []
    minimize(lambda x: points.append(x[0]) or x[0] ** 2, 5, method=dw.slsqp, options=options)
    assert points[1] - points[0] == pytest.approx(step)


def test_tol_and_ftol():
    def cost(**arguments):
        return minimize(lambda x: x[0] ** 4, [1.3], jac=lambda x: 4 * x**3, method=dw.slsqp, **arguments).fun

    assert cost(tol=1e-14) == cost(tol=1e-2, options={"ftol": 1e-14}) < 1e-14 < cost() < cost(tol=1e-2)


def test_callbacks_see_each_iteration_and_can_stop(solve):
    points = []
    result = solve(rosen, [-1.2, 1], callback=points.append)
    assert len(points) == result.nit
    assert_array_equal(points[-1], result.x)

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        if intermediate_result.nit == 3:
            raise StopIteration

    result = solve(rosen, [-1.2, 1], callback=stop)
    assert (result.success, result.status, result.nit) == (False, 99, 3)
    assert_array_equal(result.x, points[2])


def test_limits_return_the_best_point(solve):
    result = solve(rosen, [-1.2, 1], options={"maxiter": 5})
    assert (result.success, result.status, result.nit) == (False, 9, 5)
    assert result.fun == rosen(result.x) < rosen([-1.2, 1])
    result = solve(lambda x: time.sleep(0.005) or rosen(x), [-1.2, 1], options={"time_limit": 0.05})
    assert (result.success, result.status) == (False, 12)
    assert result.fun == rosen(result.x)


def test_printing_is_on_request(capsys):
    minimize(rosen, [0, 0], method=dw.slsqp)
    assert capsys.readouterr().out == ""
    result = minimize(rosen, [0, 0], method=dw.slsqp, options={"disp": True, "iprint": 2})
    assert len(capsys.readouterr().out.splitlines()) == result.nit + 2


def test_the_variants_take_different_paths():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    kraft, other = (
        minimize(rosen, [3, -2], method=dw.slsqp, constraints=circle, options={"variant": name, "maxiter": 6})
        for name in ("kraft", "schittkowski")
    )
    assert np.abs(kraft.x - other.x).max() > 1e-6


def test_unused_arguments_warn():
    with pytest.warns(OptimizeWarning, match="maxitr"):
        minimize(rosen, [0, 0], method=dw.slsqp, options={"maxitr": 3})
    with pytest.warns(RuntimeWarning, match="Hessian"):
        minimize(rosen, [0, 0], hess=lambda x: np.eye(2), method=dw.slsqp)


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"x0": [0, np.nan]}, ValueError, "`x0` must be finite"),
        ({"x0": [1j, 0]}, TypeError, "`x0`"),
        ({"x0": []}, ValueError, "shape"),
        ({"x0": np.zeros(5001)}, ValueError, "5000"),
        ({"bounds": [(0, 1), (3, 2)]}, ValueError, "entry 1.*3.0.*2.0"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "got 3"),
        ({"bounds": [0, 1]}, ValueError, "pairs"),
        ({"constraints": {"fun": sum}}, ValueError, "'type'"),
        ({"constraints": {"type": "eq"}}, ValueError, "'fun'"),
        ({"constraints": [sum]}, TypeError, r"constraints\[0\]"),
        ({"constraints": LinearConstraint([1, 2, 3])}, ValueError, "2 columns"),
        ({"constraints": NonlinearConstraint(sum, 2, 1)}, ValueError, "No number"),
        ({"constraints": NonlinearConstraint(abs, 0, 1, jac=abs)}, ValueError, r"shape \(2, 2\)"),
        ({"x0": np.zeros(5000), "constraints": {"type": "eq", "fun": lambda x: np.ones(10_001)}}, ValueError, "limit"),
        ({"variant": "nlpql"}, ValueError, "variant"),
        ({"ftol": -1}, ValueError, "ftol"),
        ({"maxiter": 2.5}, TypeError, "maxiter"),
        ({"eps": 0}, ValueError, "eps"),
    ],
)
def test_bad_arguments(arguments, error, text):
    with pytest.raises(error, match=text):
        dw.slsqp(**{"fun": rosen, "x0": [0, 0], **arguments})


def failing(function, call, fault):
    calls = itertools.count(1)
    return lambda x: fault() if next(calls) == call else function(x)


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("call", [1, 7])
@pytest.mark.parametrize("where", ["fun", "jac", "constraint"])
@pytest.mark.parametrize(
    ("fault", "error"),
    [(lambda: {}["key"], KeyError), (interrupt, KeyboardInterrupt), (lambda: None, TypeError),
     (lambda: 1j, TypeError), (lambda: np.ones((3, 3)), ValueError)],
)  # fmt: skip
def test_faults_in_functions_reach_the_caller(call, where, fault, error):
    functions = {"fun": rosen, "jac": rosen_der, "constraint": lambda x: 9 - x @ x}
    functions[where] = failing(functions[where], call, fault)
    with pytest.raises(error):
        dw.slsqp(x0=[-1.2, 1], constraints={"type": "ineq", "fun": functions.pop("constraint")}, **functions)
    assert dw.slsqp(rosen, [-1.2, 1]).success


def test_a_function_may_change_its_argument():
    def spoil(x):
        value = distance(x)
        x[:] = np.nan
        return value

    assert_allclose(dw.slsqp(spoil, [0, 0], constraints={"type": "ineq", "fun": spoil}).x, [1, 2.5], atol=1e-4)


def test_nested_and_threaded_solves():
    def outer(start):
        return dw.slsqp(lambda y: dw.slsqp(lambda x: (x[0] - y[0]) ** 2 + (x[0] - 2) ** 2, [0]).fun, [start]).x

    with ThreadPoolExecutor(8) as pool:
        threaded = list(pool.map(outer, range(8)))
    assert_array_equal(threaded, [outer(start) for start in range(8)])
    assert_allclose(threaded, 2, atol=1e-3)


def test_the_inequalities_of_a_mixed_constraint_have_the_last_multipliers():
    constraints = [LinearConstraint(np.eye(2), [0, -5], [0, 1]), {"type": "ineq", "fun": lambda x: 5 - x[0]}]
    problem = dict(fun=lambda x: ((x - [1, 2.5]) ** 2).sum(), x0=[2, 0], constraints=constraints)
    ours = minimize(**problem, method=dw.slsqp).multipliers
    assert_allclose(ours, [-2, 0, 0, 3], atol=1e-3)
    with pytest.warns(OptimizeWarning, match="same element"):
        assert_allclose(ours, minimize(**problem, method="SLSQP").get("multipliers", ours), atol=1e-3)
