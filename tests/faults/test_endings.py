"""Each way to fail has its status, one warning, and a message with its cause."""

import numpy as np
import pytest

import dynowrap as dw

AUTO = pytest.param("auto", marks=pytest.mark.auto)
pytestmark = pytest.mark.parametrize("method", [AUTO, "multiple-shooting", "dyno"])


def steering(dynamics=lambda t, x, u, p: u, **changes):
    defaults = {"x0": [0], "tf": 1, "intervals": 5, "controls": dw.Control(0, -1, 1)}
    return dw.Problem(dynamics, **{**defaults, "running_cost": lambda t, x, u, p: u[0] ** 2, **changes})


def position(t, x, u, p):
    return x[0]


def failure(problem, method):
    with pytest.warns(dw.SolveWarning) as caught:
        solution = dw.solve(problem, method=method)
    assert [str(warning.message) for warning in caught] == [solution.message]
    assert not solution.success and solution.status.name.lower().replace("_", " ") in str(solution)
    return solution


def test_an_infeasible_problem_names_the_constraints_in_conflict(method):
    constraints = [
        dw.Final(position, lower=0.8, name="goal"),
        dw.Integral(position, upper=50, name="bystander"),
        dw.Path(position, upper=0.5, name="ceiling"),
    ]
    solution = failure(steering(constraints=constraints), method)
    assert solution.status == dw.Status.INFEASIBLE
    assert "goal" in solution.message and "ceiling" in solution.message and "bystander" not in solution.message
    assert solution.violation >= 0.149


def test_an_unbounded_problem_says_so(method):
    solution = failure(steering(controls=dw.Control(), running_cost=None, final_cost=position), method)
    assert solution.status == dw.Status.UNBOUNDED and "unbounded" in solution.message


def test_duplicated_constraints_are_harmless(method):
    solution = dw.solve(steering(constraints=3 * [dw.Final(position, equals=0.5)]), method=method)
    assert solution.success and solution.cost == pytest.approx(0.25, rel=1e-5)


def test_nan_names_the_function_the_component_and_the_time(method, tmp_path):
    solution = failure(steering(lambda t, x, u, p: [u[0], np.sqrt(0.5 - t)], x0={"a": 0, "root": 0}), method)
    assert solution.status == dw.Status.NOT_FINITE
    assert "`dynamics` returned NaN in component 1 (root) at t = 0.5" in solution.message
    solution.save(tmp_path / "failed.npz")
    assert len(dw.load(tmp_path / "failed.npz").plot().axes) == 3


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"final_cost": lambda t, x, u, p: np.log(x[0] - 5)}, "final_cost"),
        ({"constraints": dw.Path(lambda t, x, u, p: [x[0], np.sqrt(0.5 - t)], upper=9, name="wall")}, "wall"),
    ],
)
def test_nan_in_another_function_names_that_one(method, changes, name):
    assert f"`{name}` returned NaN" in failure(steering(**changes), method).message


def test_a_start_with_no_value_is_an_error(method):
    with pytest.raises(ValueError, match=r"`dynamics` returned NaN in component 0 at t = 0, with x = \[0.\]"):
        dw.solve(steering(lambda t, x, u, p: [np.log(x[0] - 1) + u[0]]), method=method)


def test_a_higher_index_is_diagnosed(method):
    problem = steering(lambda t, x, u, p: [x[1] + u[0], x[0] - np.sin(t)], x0=[0, 1], algebraic=1)
    solution = failure(problem, method)
    assert solution.status == dw.Status.HIGH_INDEX and "index" in solution.message


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": lambda t, x, u, p: [x[0] ** 2 + u[0]], "x0": [1], "tf": 3, "controls": dw.Control()},
        {"dynamics": lambda t, x, u, p: [u[0] - np.sqrt(x[0])], "controls": dw.Control(0, 0, 2)},
    ],
    ids=["blow-up", "root of zero"],
)
def test_an_awkward_guess_is_recovered_from(method, changes):
    problem = steering(running_cost=lambda t, x, u, p: (x[0] - 0.5) ** 2 + 0.1 * u[0] ** 2, **changes)
    solution = dw.solve(problem, method=method)
    assert solution.success
    assert dw.simulate(problem, u=solution).cost == pytest.approx(solution.cost, rel=1e-4)
