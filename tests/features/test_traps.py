"""Problems on which a local method is tempted to claim too much, or to give up."""

import numpy as np
import pytest
from feature_checks import double_integrator, effort, failed, first_state, replay, solved, state, time
from pytest import approx
from scipy.linalg import solve_continuous_are

import dynowrap as dw

FREE = dw.Free(0)


@pytest.mark.parametrize(
    "problem",
    [
        dw.Problem(lambda t, x, u, p: [x[1], -x[0]], [0, FREE], np.pi, constraints=dw.Final(first_state, equals=1)),
        dw.Problem(lambda t, x, u, p: [x[1], np.cos(t) - x[0]], [FREE, FREE], 2 * np.pi, constraints=dw.Periodic()),
        dw.Problem(lambda t, x, u, p: 1 + u**2, [FREE], 1, controls=dw.Control(), constraints=dw.Periodic()),
    ],
    ids=["eigenvalue", "resonance", "drift"],
)
def test_huge_states_do_not_hide_that_there_is_no_solution(problem, method):
    failed(problem, dw.Status.INFEASIBLE, method=method)


def test_initial_state_that_affects_nothing_keeps_a_sane_size(method):
    problem = dw.Problem(
        lambda t, x, u, p: 1 + u, [FREE], 1, controls=dw.Control(), running_cost=effort, constraints=dw.Periodic()
    )
    assert solved(problem, method=method).cost == approx(1)


def test_equality_that_the_dynamics_keep_anyway(method):
    problem = dw.Problem(
        lambda t, x, u, p: [-u[0] * x[1], u[0] * x[0]], [1, 0], 1, controls=dw.Control(1), running_cost=effort,
        constraints=[dw.Final(state, equals=[0, 1]), dw.Path(lambda t, x, u, p: x @ x, equals=1)],
    )  # fmt: skip
    assert solved(problem, method=method).cost == approx(np.pi**2 / 4)


def test_saddle_in_one_control_only(method):
    problem = dw.Problem(
        lambda t, x, u, p: u, [0, 1], 1, controls=[dw.Control()] * 2, running_cost=lambda t, x, u, p: u @ u / 2,
        final_cost=lambda t, x, u, p: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
    )  # fmt: skip
    assert solved(problem, method=method).cost == approx(7 / 16 + 1 / 3)


def test_path_that_steps_while_the_grid_moves(method):
    limit = dw.Signal([0, 1.3, 2.1], [1, 0.5, 0.8], kind="hold")
    problem = dw.Problem(
        double_integrator, [0, 0], dw.Free(5, 1, 10), controls=dw.Control(0, -1, 1), final_cost=time,
        constraints=[dw.Final(state, equals=[2, 0]), dw.Path(lambda t, x, u, p: x[1] - limit(t), upper=0)],
    )  # fmt: skip
    solution = solved(problem, method=method, max_iterations=200)
    assert solution.state([1.3, 2.1])[:, 1].max() == approx(0.5, abs=1e-6)


def test_times_that_are_dates(method):
    t0 = 1.7e9
    problem = dw.Problem(
        lambda t, x, u, p: u + (t - t0) / 60, [0], t0 + 60, t0=t0, controls=dw.Control(degree=1),
        running_cost=effort, constraints=dw.Final(first_state, equals=90),
    )  # fmt: skip
    assert solved(problem, method=method).cost == approx(60, rel=1e-5)
    steps = problem.replace(controls=dw.Control(np.arange(20.0), degree=1))
    assert dw.simulate(steps, u=dw.simulate(steps)).x[-1] == approx(600, rel=1e-5)


def test_pendulum_is_caught_before_it_falls(method):
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], 98 * np.sin(x[0]) + u[0]], [0.1, 0], 3, intervals=30, controls=dw.Control(),
        running_cost=lambda t, x, u, p: x[0] ** 2 + 1e-3 * u[0] ** 2,
    )  # fmt: skip
    riccati = solve_continuous_are([[0, 1], [98, 0]], [[0], [1]], np.diag([1, 0]), 1e-3)
    assert solved(problem, method=method).cost == approx(0.01 * riccati[0, 0], rel=0.1)  # Steps cost a little more.


def test_logarithms_do_not_leap_onto_a_plateau(method):
    problem = dw.Problem(
        lambda t, x, u, p: p[0] * x * (1 - x / p[1]), [1], 10,
        parameters=[dw.Free(0.1, log=True), dw.Free(10, log=True)],
        running_cost=lambda t, x, u, p: (x[0] - 100 / (1 + 99 * np.exp(-t))) ** 2,
    )  # fmt: skip
    assert solved(problem, method=method).p == approx([1, 100], rel=1e-5)


@pytest.mark.parametrize("noise", [1e-12, 1e-30])
@pytest.mark.parametrize("limit", [1, np.inf])
def test_guess_that_had_settled_to_noise(noise, limit, method):
    problem = dw.Problem(
        double_integrator, [1, 0], 5, controls=dw.Control(0, -limit, limit),
        running_cost=lambda t, x, u, p: x @ x + u @ u,
    )  # fmt: skip
    solver = dw.Solver(problem, method=method)
    settled = dw.simulate(problem, u=noise, x0=[noise, 0])
    assert solver.solve(guess=settled).cost == approx(solver.solve().cost)


def test_path_far_from_the_origin(method):
    problem = dw.Problem(
        double_integrator, [1e5, 1], 1, intervals=18, controls=dw.Control(degree=1), running_cost=effort,
        constraints=[dw.Final(state, equals=[1e5, -1]), dw.Path(first_state, upper=1e5 + 1 / 9)],
    )  # fmt: skip
    assert solved(problem, method=method).cost == approx(8, rel=1e-4)


def test_landing_measured_from_the_centre_of_the_earth(method):
    def landing(ground):
        return dw.Problem(
            lambda t, x, u, p: [x[1], u[0] - 3.986e14 / (x[0] - ground + 6.371e6) ** 2], [ground + 100, -10],
            dw.Free(10, 1), controls=dw.Control(10, 0, 15), running_cost=lambda t, x, u, p: u[0],
            constraints=[dw.Final(state, equals=[ground, 0]), dw.Path(first_state, lower=ground)],
        )  # fmt: skip

    assert solved(landing(6.371e6), method=method).cost == approx(solved(landing(0), method=method).cost, rel=1e-5)


@pytest.mark.parametrize("start", [1, 1e12])
def test_limit_far_below_the_start(method, start):
    problem = dw.Problem(
        lambda t, x, u, p: -u * x, [start], 1, controls=dw.Control(1, 0), running_cost=effort,
        constraints=dw.Final(first_state, upper=1e-9 * start),
    )  # fmt: skip
    assert solved(problem, method=method).cost == approx(np.log(1e9) ** 2, rel=1e-5)


def test_brachistochrone_with_an_unbounded_angle(method):
    problem = dw.Problem(
        lambda t, x, u, p: [x[2] * np.sin(u[0]), x[2] * np.cos(u[0]), 9.81 * np.cos(u[0])], [0, 0, 0], dw.Free(1, 0.01),
        controls=dw.Control(0.5, continuous=True), final_cost=time,
        constraints=dw.Final(lambda t, x, u, p: x[:2], equals=[np.pi, 2]),
    )  # fmt: skip
    assert solved(problem, method=method).cost == approx(np.pi / np.sqrt(9.81), rel=1e-5)


def test_sideways_parking_from_a_guess_of_standing_still(method):
    problem = dw.Problem(
        lambda t, x, u, p: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]], [0, 0, 0], 1, controls=[dw.Control()] * 2,
        running_cost=lambda t, x, u, p: u @ u, constraints=dw.Final(state, equals=[0, 1, 0]),
    )  # fmt: skip
    assert replay(problem, solved(problem, method=method), samples=2)[1][-1] == approx([0, 1, 0], abs=1e-5)


def test_stiff_states_between_grid_points(method):
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0] + u[0]], [2, 0], 500, intervals=5,
        controls=dw.Control(0, -1, 1), running_cost=lambda t, x, u, p: (x[0] - 1.7) ** 2 + 0.1 * u[0] ** 2,
    )  # fmt: skip
    solution = solved(problem, method=method)
    times, states, _ = replay(problem, solution, method="LSODA")
    assert (np.abs(solution.state(times) - states).max(axis=0) < 1e-4 * np.abs(states).max(axis=0)).all()


def test_boundary_value_problem_near_a_resonance(method):
    end = np.pi - 1e-4
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], -x[0]], [0, dw.Free(0)], end, intervals=5, constraints=dw.Final(first_state, equals=1)
    )
    assert solved(problem, method=method).x[0, 1] == approx(1 / np.sin(end), rel=1e-4)


def test_time_to_decay_by_nine_orders(method):
    problem = dw.Problem(lambda t, x, u, p: -x, [1], dw.Free(1), constraints=dw.Final(first_state, equals=1e-9))
    assert solved(problem, method=method).tf == approx(9 * np.log(10), rel=1e-5)
