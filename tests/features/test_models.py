"""Stiff, algebraic, discrete, unstable, switching and driven models."""

import numpy as np
import pytest
from feature_checks import (
    attempted,
    double_integrator,
    effort,
    failed,
    first_state,
    integrator,
    replay,
    solved,
    state,
    time,
)
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import minimize_scalar

import dynowrap as dw


def test_stiffness_needs_no_hint(options):
    """With its fast state eliminated this is x' = u, whose least effort is 1."""
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], 1e7 * (u[0] - x[1])], [0, 0], 1, intervals=4, controls=[dw.Control()],
        running_cost=effort, constraints=[dw.Final(first_state, equals=1)],
    )  # fmt: skip
    assert solved(problem, **options).cost == approx(1, rel=1e-5)


def test_dae_agrees_with_its_ode(options):
    common = {"tf": 2, "intervals": 5, "controls": [dw.Control()]}
    ode = dw.Problem(
        lambda t, x, u, p: [u[0] - np.log(2 + x[0] ** 2)], [1], **common,
        running_cost=lambda t, x, u, p: u[0] ** 2 + np.log(2 + x[0] ** 2),
        constraints=[dw.Final(lambda t, x, u, p: np.log(2 + x[0] ** 2), equals=0.8)],
    )  # fmt: skip
    dae = dw.Problem(
        lambda t, x, u, p: [u[0] - x[1], np.exp(x[1]) - 2 - x[0] ** 2], [1, 4], algebraic=1, **common,
        running_cost=lambda t, x, u, p: u[0] ** 2 + x[1], constraints=[dw.Final(lambda t, x, u, p: x[1], equals=0.8)],
    )  # fmt: skip
    solution = solved(dae, **options)
    assert solution.cost == approx(solved(ode, method="dyno").cost, rel=1e-6)
    x, z = solution.state(np.linspace(0, 2, 53)).T
    assert_allclose(z, np.log(2 + x**2), atol=1e-5)


def test_path_on_an_algebraic_state_that_follows_the_control(method):
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], x[1] ** 3 + x[1] - u[0]], [0, 0], dw.Free(1, 0.1, 9), algebraic=1, intervals=3,
        controls=[dw.Control(1)], final_cost=time,
        constraints=[dw.Final(first_state, equals=6), dw.Path(lambda t, x, u, p: x[1], upper=2)],
    )  # fmt: skip
    solution = solved(problem, method=method)
    assert solution.tf == approx(3, rel=1e-6)
    assert_allclose(solution.u, 10, rtol=1e-5)


def test_higher_index_is_diagnosed(options):
    problem = dw.Problem(
        lambda t, x, u, p: [x[1] + u[0], x[0] - np.sin(t)], [0, 1], 1, algebraic=1, controls=[dw.Control()],
        running_cost=effort,
    )  # fmt: skip
    assert "index" in failed(problem, dw.Status.HIGH_INDEX, **options).message


def test_algebraic_equation_with_no_solution(method):
    problem = dw.Problem(
        lambda t, x, u, p: [u[0], x[1] ** 2 + 1], [0, 1], 1, algebraic=1, controls=[dw.Control()], running_cost=effort
    )
    failed(problem, dw.Status.INCONSISTENT, method=method)


def test_discrete_regulator_matches_riccati(options):
    a, b, steps = np.array([[1, 0.2], [-0.1, 1.05]]), np.array([0.02, 0.2]), 12
    problem = dw.Problem(
        lambda t, x, u, p: a @ x + b * u[0], [1, -1], discrete=True, intervals=steps, controls=[dw.Control()],
        running_cost=lambda t, x, u, p: x @ x + u[0] ** 2, final_cost=lambda t, x, u, p: 5 * x @ x,
    )  # fmt: skip
    value = 5 * np.eye(2)
    for _ in range(steps):
        gain = b @ value @ a
        value = np.eye(2) + a.T @ value @ a - np.outer(gain, gain) / (1 + b @ value @ b)
    assert solved(problem, **options).cost == approx(np.array([1, -1]) @ value @ [1, -1], rel=1e-7)


def test_discrete_constraints(method):
    problem = dw.Problem(
        lambda t, x, u, p: [x[0] + u[0]], [0], discrete=True, intervals=5, controls=[dw.Control()], running_cost=effort,
        constraints=[
            dw.At(2, state, equals=4),
            dw.Path(lambda t, x, u, p: x[0] - t**2, upper=0),
            dw.Integral(lambda t, x, u, p: u[0], equals=1),
        ],
    )  # fmt: skip
    assert_allclose(solved(problem, method=method).u[:, 0], [1, 3, -1, -1, -1], atol=1e-4)


@pytest.mark.parametrize("slope", [0, 1])
def test_troesch(options, slope):
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], 10 * np.sinh(10 * x[0])], [0, dw.Free(slope)], 1,
        constraints=[dw.Final(first_state, equals=1)],
    )  # fmt: skip
    solution = solved(problem, **options)
    assert solution.x[0, 1] == approx(3.583377846e-4, rel=1e-5)
    assert solution.x[-1, 0] == approx(1, abs=1e-6)


def test_boundary_value_problem_that_single_shooting_cannot_resolve(method):
    """An error grows by 1e17 over the horizon."""
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], 1600 * x[0]], [1, dw.Free(0)], 1, constraints=[dw.Final(first_state, equals=1)]
    )
    solution = solved(problem, method=method)
    assert_allclose(solution.x[:, 0], np.cosh(40 * (solution.t - 0.5)) / np.cosh(20), atol=1e-6)


def test_unstable_regulator_on_a_long_horizon(method):
    """Its cost is close to that of the infinite horizon, 1 + sqrt(2)."""
    problem = dw.Problem(
        lambda t, x, u, p: [x[0] + u[0]], [1], 25, intervals=25, controls=[dw.Control(degree=2)],
        running_cost=lambda t, x, u, p: x[0] ** 2 + u[0] ** 2,
    )  # fmt: skip
    assert solved(problem, method=method).cost == approx(1 + 2**0.5, rel=1e-3)


@pytest.mark.parametrize("tf", [10, dw.Free(7, 6, 10)], ids=["fixed", "free"])
def test_short_pulse_of_a_signal_is_not_skipped(options, tf):
    feed = dw.Signal([0, 4.321, 4.322], [0, 2000, 0], kind="hold")
    problem = dw.Problem(
        lambda t, x, u, p: [feed(t) + u[0]], [0], tf, intervals=3, controls=[dw.Control()], running_cost=effort,
        constraints=[dw.Final(state, equals=0)],
    )  # fmt: skip
    assert solved(problem, **options).cost == approx(0.4, rel=1e-6)


def test_step_of_a_signal_on_a_grid_point(method):
    demand = dw.Signal([0, 0.3, 0.7], [1, 3, 2], kind="hold")
    problem = dw.Problem(
        integrator, [0], 1, intervals=10, controls=[dw.Control()], running_cost=effort,
        constraints=[dw.Path(lambda t, x, u, p: u[0] - demand(t), lower=0)],
    )  # fmt: skip
    assert_allclose(solved(problem, method=method).u[:, 0], [1] * 3 + [3] * 4 + [2] * 3, atol=1e-5)


@pytest.mark.parametrize("compile", [True, False])
def test_right_hand_side_that_jumps_with_the_state(compile):
    """The slope triples at x = 1, so the time of that crossing matters: x(2) = 6 u - 2."""
    problem = dw.Problem(
        lambda t, x, u, p: [u[0] if x[0] < 1 else 3 * u[0]], [0], 2, intervals=1, controls=[dw.Control(1, 0.6, 5)],
        running_cost=effort, final_cost=lambda t, x, u, p: (x[0] - 6) ** 2,
    )  # fmt: skip
    assert solved(problem, method="dyno", compile=compile).u[0, 0] == approx(48 / 38, rel=1e-4)


@pytest.mark.parametrize("compile", [True, False])
def test_switch_of_a_drift_term(compile):
    """Here the derivative by the control is the same on both sides, so only the crossing's shift tells."""

    def cost(u):
        return 2 * u**2 + (1 + (u + 2) * (2 - 1 / u) - 5) ** 2

    problem = dw.Problem(
        lambda t, x, u, p: [u[0] + (2.0 if x[0] > 1 else 0.0)], [0], 2, intervals=1, controls=[dw.Control(2, 0.6, 5)],
        running_cost=effort, final_cost=lambda t, x, u, p: (x[0] - 5) ** 2,
    )  # fmt: skip
    best = minimize_scalar(cost, bounds=(0.6, 5), options={"xatol": 1e-10})
    assert solved(problem, method="dyno", compile=compile).cost == approx(best.fun, rel=1e-6)


def test_guess_that_blows_up(options):
    problem = dw.Problem(
        lambda t, x, u, p: [x[0] ** 2 + u[0]], [1], 3, intervals=12, controls=[dw.Control()],
        running_cost=lambda t, x, u, p: x[0] ** 2 + u[0] ** 2,
    )  # fmt: skip
    solution = solved(problem, **options)
    assert replay(problem, solution)[2] == approx(solution.cost, rel=1e-5)
    assert solution.cost == approx((2 + 2 * (2**1.5 - 1)) / 3, rel=0.03)  # That of an endless horizon and any control.


def test_guess_that_blows_up_within_the_only_interval():
    problem = dw.Problem(
        lambda t, x, u, p: [x[0] ** 2 + u[0]], [1], 3, intervals=1, controls=[dw.Control()],
        constraints=[dw.Final(state, equals=1)],
    )  # fmt: skip
    assert solved(problem, method="dyno").u[0, 0] == approx(-1, rel=1e-6)
    if solution := attempted(problem, method="multiple-shooting"):
        assert solution.u[0, 0] == approx(-1, rel=1e-6)


def test_tank_that_starts_empty(options):
    problem = dw.Problem(
        lambda t, x, u, p: [u[0] - np.sqrt(x[0])], [0], 4, intervals=8, controls=[dw.Control(0, 0, 3)],
        running_cost=lambda t, x, u, p: (x[0] - 1) ** 2 + 0.1 * u[0] ** 2,
    )  # fmt: skip
    solution = solved(problem, **options)
    assert replay(problem, solution)[2] == approx(solution.cost, rel=1e-5)
    assert solution.cost == approx(
        solved(problem.replace(controls=[dw.Control(1, 0.1, 3)]), method="dyno").cost, rel=1e-5
    )


def test_square_root_of_a_control_at_its_bound(options):
    problem = dw.Problem(
        integrator, [0], 2, intervals=4, controls=[dw.Control(0, 0)], maximize=True,
        running_cost=lambda t, x, u, p: np.sqrt(u[0]), constraints=[dw.Final(state, upper=8)],
    )  # fmt: skip
    assert solved(problem, **options).cost == approx(4, rel=1e-6)


def test_least_fuel_sits_on_the_kink_of_abs(method):
    """Push for one second, coast for two and brake for one."""
    problem = dw.Problem(
        double_integrator, [0, 0], 4, intervals=8, controls=[dw.Control(0, -1, 1)],
        running_cost=lambda t, x, u, p: abs(u[0]), constraints=[dw.Final(state, equals=[3, 0])],
    )  # fmt: skip
    assert solved(problem, method=method).cost == approx(2, rel=1e-6)


def test_exact_penalty_on_the_final_state(method):
    problem = dw.Problem(
        integrator, [1], 2, intervals=5, controls=[dw.Control()], running_cost=effort,
        final_cost=lambda t, x, u, p: 5 * abs(x[0]),
    )  # fmt: skip
    assert solved(problem, method=method).cost == approx(0.5, rel=1e-6)
