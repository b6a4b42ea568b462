"""Every kind of constraint, against closed forms and SciPy."""

import numpy as np
import pytest
from feature_checks import attempted, double_integrator, effort, first_state, integrator, replay, solved, state, time
from numpy.testing import assert_allclose
from pytest import approx

import dynowrap as dw


def bryson_denham(intervals, control):
    """With x <= 1/9 the least effort is 8, by a control that is linear on each third."""
    return dw.Problem(
        double_integrator, [0, 1], 1, intervals=intervals, controls=[control], running_cost=effort,
        constraints=[dw.Final(state, equals=[0, -1]), dw.Path(first_state, upper=1 / 9)],
    )  # fmt: skip


def test_interior_point_on_the_grid(options):
    """Section 5.1 of Fikar and Latifi."""
    problem = dw.Problem(
        integrator, [1], 1, intervals=10, controls=[dw.Control(0, -1, 1)],
        running_cost=lambda t, x, u, p: x[0] ** 2 + u[0] ** 2,
        constraints=[dw.At(0.6, state, equals=0.8), dw.Final(state, equals=0.5)],
    )  # fmt: skip
    assert solved(problem, **options).cost == approx(0.9358788, abs=1e-6)


def test_interior_point_between_grid_points(options):
    """x(1.5) = u1 + u2/2, so the least effort has u = (2, 1, 0)/2.5."""
    problem = dw.Problem(
        integrator, [0], 3, intervals=3, controls=[dw.Control()], running_cost=effort,
        constraints=[dw.At(1.5, state, lower=1)],
    )  # fmt: skip
    assert_allclose(solved(problem, **options).u[:, 0], [0.8, 0.4, 0], atol=1e-4)


def test_interior_point_keeps_its_time_while_the_grid_moves(method):
    problem = dw.Problem(
        integrator, [0], dw.Free(9, upper=20), intervals=8, controls=[dw.Control(0.5, -1, 1)], final_cost=time,
        constraints=[dw.At(1.3, state, equals=1.3), dw.Final(state, equals=4)],
    )  # fmt: skip
    solution = solved(problem, method=method)
    assert solution.tf == approx(4, rel=1e-6)
    assert solution.state(1.3)[0] == approx(1.3, abs=1e-6)


def test_interior_point_with_free_lengths(method):
    """The straight line to x(3) = 3 passes x(1) = 1."""
    problem = dw.Problem(
        integrator, [0], 3, intervals=[dw.Free(1.6, 0.1), dw.Free(1.4, 0.1)], controls=[dw.Control(0.3)],
        running_cost=lambda t, x, u, p: u[0] ** 2, constraints=[dw.At(1.0, state, equals=1), dw.Final(state, equals=3)],
    )  # fmt: skip
    solution = solved(problem, method=method)
    assert solution.cost == approx(3, rel=1e-6)
    assert solution.state(1.0)[0] == approx(1, abs=1e-6)


def test_integral_constraints(options):
    """On a budget of effort, u is proportional to 1 - t; the second row is idle."""
    problem = dw.Problem(
        double_integrator, [0, 0], 1, intervals=2, controls=[dw.Control(0.1, degree=1)], final_cost=first_state,
        maximize=True, constraints=[dw.Integral(lambda t, x, u, p: [u[0] ** 2, x[0]], upper=[3, 50])],
    )  # fmt: skip
    assert solved(problem, **options).cost == approx(1, rel=1e-6)


def test_periodic(options):
    problem = dw.Problem(
        lambda t, x, u, p: [np.sin(t) - x[0]], [dw.Free(0)], 2 * np.pi, constraints=[dw.Periodic()]
    )  # fmt: skip
    solution = solved(problem, **options)
    assert_allclose(solution.x[:, 0], (np.sin(solution.t) - np.cos(solution.t)) / 2, atol=1e-6)


def test_period_of_a_limit_cycle(method):
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [dw.Free(2, 1), 0], dw.Free(6.3, 5, 8),
        constraints=[dw.Periodic()],
    )  # fmt: skip
    solution = solved(problem, method=method)
    assert_allclose([solution.tf, solution.x[0, 0]], [6.6632868593, 2.0086198609], rtol=1e-6)


def test_equality_path_on_controls(options):
    problem = dw.Problem(
        lambda t, x, u, p: [u[0] + 2 * u[1]], [0], 1, intervals=4, controls=[dw.Control(), dw.Control()],
        running_cost=lambda t, x, u, p: u[0] ** 2 + 3 * u[1] ** 2,
        constraints=[dw.Path(lambda t, x, u, p: u[0] + u[1], equals=1)],
    )  # fmt: skip
    assert_allclose(solved(problem, **options).u, [[0.75, 0.25]] * 4, atol=1e-4)


def test_equality_path_on_a_state(method):
    problem = dw.Problem(
        integrator, [0], 1, intervals=3, controls=[dw.Control(degree=1)], running_cost=effort,
        constraints=[dw.Path(lambda t, x, u, p: x[0] - t**2, equals=0)],
    )  # fmt: skip
    solution = solved(problem, method=method)
    assert solution.cost == approx(4 / 3, rel=1e-6)
    assert solution.violation < 1e-6


def test_path_reaches_the_closed_form(method):
    solution = solved(bryson_denham(6, dw.Control(degree=1)), method=method)
    assert solution.cost == approx(8, rel=1e-5)


@pytest.mark.parametrize("intervals", [5, 11])
def test_path_holds_between_grid_points(options, intervals):
    problem = bryson_denham(intervals, dw.Control())
    solution = solved(problem, **options)
    _, states, cost = replay(problem, solution, samples=201)
    excess = states[:, 0].max() - 1 / 9
    assert -1e-6 < excess < 1e-6
    assert excess <= solution.violation + 1e-9 < 1e-6
    assert cost == approx(solution.cost, rel=1e-7)


def test_narrow_obstacle_within_one_interval(method):
    def clearance(t, x, u, p):
        return x[0] - np.exp(-(((t - 0.53) / 0.01) ** 2))

    problem = dw.Problem(
        integrator, [0.1], 1, intervals=5, controls=[dw.Control()], running_cost=effort,
        constraints=[dw.Path(clearance, lower=0)],
    )  # fmt: skip
    solution = solved(problem, method=method)
    times = np.linspace(0.5, 0.56, 6001)
    assert clearance(times, solution.state(times).T, None, None).min() == approx(0, abs=1e-5)


def test_mixed_path_with_two_sides_and_a_free_final_time(method):
    problem = dw.Problem(
        double_integrator, [0, 0], dw.Free(5, 1, 20), intervals=8, controls=[dw.Control()], final_cost=time,
        constraints=[dw.Final(state, equals=[3, 0]), dw.Path(lambda t, x, u, p: [u[0], x[1]], lower=-1, upper=1)],
    )  # fmt: skip
    assert solved(problem, method=method).tf == approx(4, rel=1e-6)


def test_duplicated_constraints_are_harmless(method):
    problem = bryson_denham(5, dw.Control())
    doubled = problem.replace(constraints=2 * problem.constraints)
    assert solved(doubled, method=method).cost == approx(solved(problem, method=method).cost, rel=1e-5)


@pytest.mark.parametrize("tol", [1e-3, 1e-11])
def test_path_holds_to_the_tolerance(tol):
    assert solved(bryson_denham(11, dw.Control()), method="dyno", tol=tol).violation < 10 * tol


def test_path_holds_to_rtol_under_multiple_shooting():
    problem = bryson_denham(11, dw.Control())
    for rtol in 1e-3, 1e-8:
        assert solved(problem, method="multiple-shooting", rtol=rtol).violation < rtol
    if solution := attempted(problem, method="multiple-shooting", tol=1e-11, rtol=1e-11):
        assert solution.violation < 1e-10


def test_path_with_free_lengths(method):
    """Section 5.3 of Fikar and Latifi, on fewer intervals. No control does better than 0.169821."""

    def excess(t, x, u=None, p=None):
        return x[1] - 8 * (t - 0.5) ** 2 + 0.5

    problem = dw.Problem(
        lambda t, x, u, p: [x[1], u[0] - x[1]], [0, -1], 1, intervals=[dw.Free(0.2, 0.01)] * 5,
        controls=[dw.Control(degree=1)], running_cost=lambda t, x, u, p: x @ x + 0.005 * u[0] ** 2,
        constraints=[dw.Path(excess, upper=0)],
    )  # fmt: skip
    solution = solved(problem, method=method)
    times, states, cost = replay(problem, solution, samples=101)
    assert 0.169821 < cost < 0.1729
    assert excess(times, states.T).max() < 1e-6


def test_free_length_that_ends_on_an_interior_point():
    """The cheapest way to x(1) = 1 stops right there, where the constraint has a kink."""
    problem = dw.Problem(
        integrator, [0], 3, intervals=[dw.Free(1.6, 0.1), dw.Free(1.4, 0.1)], controls=[dw.Control(0.3)],
        running_cost=effort, constraints=[dw.At(1.0, state, equals=1)],
    )  # fmt: skip
    assert_allclose(solved(problem, method="dyno").t, [0, 1, 3], atol=1e-4)
    if solution := attempted(problem, method="multiple-shooting"):  # Newton's steps hop across this kink.
        assert_allclose(solution.t, [0, 1, 3], atol=1e-4)
