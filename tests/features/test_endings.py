"""Each way to fail has its status and tells its cause."""

import math

import numpy as np
import pytest
from feature_checks import attempted, double_integrator, effort, failed, first_state, integrator, replay, solved, state
from pytest import approx

import dynowrap as dw

SWING = dw.Problem(
    lambda t, x, u, p: [x[1], u[0] - np.sin(x[0])], [2, 0], 8, intervals=16, controls=[dw.Control(0, -0.5, 0.5)],
    running_cost=lambda t, x, u, p: x @ x + 0.1 * u[0] ** 2,
)  # fmt: skip
# After an interruption multiple shooting integrates the controls once, and does not refine that to its tolerance.
INTERRUPTED_ACCURACY = {"dyno": 1e-7, "multiple-shooting": 1e-5}


def test_infeasible_names_the_constraints_in_conflict(method):
    problem = dw.Problem(
        double_integrator, [0, 0], 1, intervals=6, controls=[dw.Control()], running_cost=effort,
        constraints=[
            dw.Final(first_state, equals=2, name="arrival"),
            dw.Path(lambda t, x, u, p: x[1], upper=1, name="speed"),
            dw.Integral(effort, upper=1e6, name="budget"),
        ],
    )  # fmt: skip
    solution = failed(problem, dw.Status.INFEASIBLE, method=method)
    assert "arrival" in solution.message
    assert "speed" in solution.message
    assert "budget" not in solution.message
    assert solution.violation > 0.1


def test_target_out_of_reach(method):
    problem = dw.Problem(integrator, [0], 1, controls=[dw.Control(0, -1, 1)], constraints=[dw.Final(state, equals=3)])
    assert failed(problem, dw.Status.INFEASIBLE, method=method).violation == approx(2, rel=1e-3)


def test_start_that_breaks_a_path(method):
    problem = SWING.replace(constraints=[dw.Path(first_state, upper=1, name="wall")])
    assert "wall" in failed(problem, dw.Status.INFEASIBLE, method=method).message


def test_unbounded(options):
    problem = dw.Problem(integrator, [0], 1, intervals=5, controls=[dw.Control()], final_cost=first_state)
    assert "unbounded" in failed(problem, dw.Status.UNBOUNDED, **options).message


def test_nan_is_located(options):
    problem = dw.Problem(
        lambda t, x, u, p: [u[0], math.sqrt(0.5 - t)], [0, 0], 1, intervals=4, controls=[dw.Control()],
        running_cost=effort,
    )  # fmt: skip
    message = failed(problem, dw.Status.NOT_FINITE, **options).message
    assert "`dynamics`" in message
    assert "t = 0.5" in message


def test_blow_up_that_no_control_prevents():
    problem = dw.Problem(
        lambda t, x, u, p: [x[0] ** 2 + u[0]], [1], 2, controls=[dw.Control(0, 0, 1)], running_cost=effort
    )
    assert "t = 1" in failed(problem.replace(intervals=4), dw.Status.INTEGRATION_FAILED, method="dyno").message
    assert attempted(problem.replace(intervals=4), method="multiple-shooting") is None


def test_equality_path_that_the_controls_cannot_keep(method):
    problem = dw.Problem(
        integrator, [0], 1, intervals=3, controls=[dw.Control()],
        constraints=[dw.Path(lambda t, x, u, p: x[0] - t**2, equals=0)],
    )  # fmt: skip
    solution = failed(problem, dw.Status.INFEASIBLE, method=method)
    assert "degree" in solution.message
    assert solution.violation == approx(1 / 36, rel=1e-5)


def test_iteration_limit_returns_the_best_point(method):
    solution = failed(SWING, dw.Status.MAX_ITERATIONS, method=method, max_iterations=2)
    assert solution.iterations == 2
    assert solution.cost == approx(replay(SWING, solution).cost, rel=INTERRUPTED_ACCURACY[method])
    assert solved(SWING, method=method).cost < solution.cost < dw.simulate(SWING).cost


def test_callback_sees_the_true_cost_and_stops(method):
    seen = []
    solution = failed(SWING, dw.Status.STOPPED, method=method, callback=lambda at: seen.append(at) or len(seen) == 3)
    assert [at.iteration for at in seen] == [1, 2, 3]
    assert solution.cost == approx(replay(SWING, solution).cost, rel=INTERRUPTED_ACCURACY[method])
    if method == "dyno":  # The iterates of multiple shooting have gaps, so theirs is not yet the cost of the controls.
        assert solution.cost == approx(seen[-1].cost, rel=1e-7)


def test_time_limit_returns_the_guess(method):
    solution = failed(SWING, dw.Status.TIME_LIMIT, method=method, time_limit=1e-9)
    assert solution.cost == approx(dw.simulate(SWING).cost, rel=INTERRUPTED_ACCURACY[method])


def test_exception_reaches_the_caller(options):
    def dynamics(t, x, u, p):
        if t > 0.5:
            raise KeyError("no data")
        return [u[0]]

    with pytest.raises(KeyError, match="no data"):
        dw.solve(dw.Problem(dynamics, [0], 1, controls=[dw.Control()], running_cost=effort), **options)


def test_stationary_guess_that_is_a_maximum(method):
    problem = dw.Problem(
        integrator, [0], 1, intervals=2, controls=[dw.Control()], running_cost=lambda t, x, u, p: (u[0] ** 2 - 1) ** 2
    )
    assert solved(problem, method=method).cost == approx(0, abs=1e-8)


def test_nothing_to_choose(method):
    problem = dw.Problem(lambda t, x, u, p: -x, [1], 1, final_cost=first_state)
    assert solved(problem, method=method).cost == approx(np.exp(-1), rel=1e-6)
    failed(problem.replace(constraints=[dw.Final(state, lower=1)]), dw.Status.INFEASIBLE, method=method)


def test_too_many_unknowns_are_refused():
    with pytest.raises(ValueError, match="at most 3,000 unknowns"):
        dw.Solver(SWING.replace(intervals=3001), method="dyno")


def test_failure_shows_the_states_up_to_it(method):
    problem = SWING.replace(dynamics=lambda t, x, u, p: [x[1], u[0] + np.sqrt(5 - t)])
    solution = failed(problem, dw.Status.NOT_FINITE, method=method)
    if method == "dyno":  # Multiple shooting keeps no states after this failure.
        assert np.isfinite(solution.state(4.9)).all()
    assert np.isnan(solution.state(5.1)).all()
