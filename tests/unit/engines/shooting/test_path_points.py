"""Where path rows are imposed: equalities beside controls of other shapes, and the peaks of inequalities."""

import numpy as np
import pytest
from feature_checks import double_integrator, effort, first_state, replay, solved, state
from pytest import approx

import dynowrap as dw

SHAPES = {
    "constant": dw.Control(),
    "line": dw.Control(degree=1),
    "joined line": dw.Control(degree=1, continuous=True),
    "parabola": dw.Control(degree=2),
}


@pytest.mark.parametrize("other", SHAPES)
@pytest.mark.parametrize("own", ["line", "parabola"])
@pytest.mark.parametrize("row", [lambda t, x, u, p: x[0] - t * t, lambda t, x, u, p: u[0] - 2 * t], ids=["x", "u"])
def test_equality_holds_whatever_the_shape_of_another_control(row, own, other):
    problem = dw.Problem(
        lambda t, x, u, p: u, [0, 0], 1, intervals=4, controls=[SHAPES[own], SHAPES[other]],
        running_cost=lambda t, x, u, p: u[0] ** 2 + (u[1] - 1) ** 2, constraints=[dw.Path(row, equals=0)],
    )  # fmt: skip
    assert solved(problem, method="multiple-shooting").cost == approx(4 / 3, rel=1e-6)


@pytest.mark.parametrize("intervals", [5, 7, 11])
def test_limit_that_is_touched_between_grid_points_holds_there(intervals):
    problem = dw.Problem(
        double_integrator, [0, 1], 1, intervals=intervals, controls=[dw.Control()], running_cost=effort,
        constraints=[dw.Final(state, equals=[0, -1]), dw.Path(first_state, upper=0.2)],
    )  # fmt: skip
    solution = solved(problem, method="multiple-shooting")
    assert solution.x[:, 0].max() < 0.2 - 1e-4
    assert np.max(replay(problem, solution, samples=401)[1][:, 0]) == approx(0.2, abs=1e-6)
