"""Every kind of unknown, against closed forms."""

import numpy as np
import pytest
from feature_checks import double_integrator, effort, first_state, integrator, replay, solved, state, time
from numpy.testing import assert_allclose
from pytest import approx

import dynowrap as dw


def rest_to_rest(control, **changes):
    """Unconstrained, u = 6 - 12 t and the cost is 12."""
    arguments = {"intervals": 4, "running_cost": effort, "constraints": [dw.Final(state, equals=[1, 0])]} | changes
    return dw.Problem(double_integrator, [0, 0], 1, controls=[control], **arguments)


def test_constant_controls(options):
    solution = solved(rest_to_rest(dw.Control(), intervals=10), **options)
    assert solution.cost == approx(12 / (1 - 1 / 100), rel=1e-6)
    assert_allclose(solution.x[-1], [1, 0], atol=1e-7)


@pytest.mark.parametrize("shape", [{"degree": 1}, {"continuous": True}, {"degree": 3, "continuous": True}])
def test_polynomial_controls_reach_the_continuous_optimum(method, shape):
    solution = solved(rest_to_rest(dw.Control(**shape)), method=method)
    times = np.linspace(0, 1, 37)
    assert solution.cost == approx(12, rel=1e-6)
    assert_allclose(solution.control(times)[:, 0], 6 - 12 * times, atol=2e-3)
    assert_allclose(solution.state(times)[:, 0], 3 * times**2 - 2 * times**3, atol=1e-5)


def test_bounds_hold_between_the_nodes_of_a_polynomial(method):
    problem = rest_to_rest(dw.Control(0, -4.5, 4.5, degree=3), intervals=3)
    solution = solved(problem, method=method)
    assert np.abs(solution.control(np.linspace(0, 1, 3001))).max() == approx(4.5, abs=1e-5)
    assert replay(problem, solution)[2] == approx(solution.cost, rel=1e-7)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_rate_limit_of_a_continuous_control(method, degree):
    """From u(0) = 0 the best is a ramp."""
    problem = dw.Problem(
        integrator, [0], 2, intervals=4, final_cost=first_state, maximize=True,
        controls=[dw.Control(degree=degree, continuous=True, rate=(-1, 3))],
        constraints=[dw.At(0, lambda t, x, u, p: u[0], equals=0)],
    )  # fmt: skip
    solution = solved(problem, method=method)
    assert solution.cost == approx(6, rel=1e-5)
    assert np.diff(solution.control(np.linspace(0, 2, 2001))[:, 0]).max() <= 3e-3 * (1 + 1e-4)


def test_rate_limit_of_constant_controls_with_a_free_final_time(method):
    """u = 0, h, 2h, 3h covers 6 h**2."""
    problem = dw.Problem(
        integrator, [0], dw.Free(3, 0.1, 20), intervals=4, final_cost=time, controls=[dw.Control(rate=1)],
        constraints=[dw.At(0, lambda t, x, u, p: u[0], equals=0), dw.Final(state, equals=6)],
    )  # fmt: skip
    solution = solved(problem, method=method)
    assert solution.tf == approx(4, rel=1e-6)
    assert_allclose(solution.u[:, 0], [0, 1, 2, 3], atol=1e-5)


def test_free_final_time_with_no_bounds(options):
    """The cost T + 12/T**3 is least at T**4 = 36."""
    problem = rest_to_rest(dw.Control(degree=1), intervals=2, final_cost=time).replace(tf=dw.Free(1))
    assert solved(problem, **options).tf == approx(6**0.5, rel=1e-4)


def test_free_switching_times(options):
    problem = dw.Problem(
        double_integrator, [0, 0], intervals=[dw.Free(1, 0.01), dw.Free(1, 0.01)], final_cost=time,
        controls=[dw.Control([1, -1], -1, 2)], constraints=[dw.Final(state, equals=[3, 0])],
    )  # fmt: skip
    solution = solved(problem, **options)
    assert_allclose(solution.t, [0, 1, 3], atol=1e-6)
    assert_allclose(solution.u[:, 0], [2, -1], atol=1e-6)


def test_free_lengths_add_up_to_a_fixed_final_time(method):
    """The steps that best fit a ramp are equally long."""
    problem = dw.Problem(
        integrator, [0], 4, t0=1, intervals=[dw.Free(0.3), 1, dw.Free(1.7)], controls=[dw.Control()],
        running_cost=lambda t, x, u, p: (u[0] - t) ** 2,
    )  # fmt: skip
    solution = solved(problem, method=method)
    assert_allclose(solution.t, [1, 2, 3, 4], atol=1e-3)
    assert solution.cost == approx(3 / 12, rel=1e-6)


def test_free_initial_state(options):
    problem = dw.Problem(
        lambda t, x, u, p: [-x[0], x[0]], [dw.Free(0), 2], 1, final_cost=lambda t, x, u, p: (x[1] - 3) ** 2
    )
    assert_allclose(solved(problem, **options).x[0], [1 / (1 - np.exp(-1)), 2], rtol=1e-5)


def test_initial_state_from_parameters(options):
    problem = dw.Problem(
        lambda t, x, u, p: [p[1] * x[0]], lambda p: [p[0] ** 2], 1, parameters=[dw.Free(1, 0), -1.0],
        constraints=[dw.Final(state, equals=4)],
    )  # fmt: skip
    assert_allclose(solved(problem, **options).p, [2 * np.exp(0.5), -1], rtol=1e-6)


def test_logarithmic_parameter_from_a_distant_guess(method):
    problem = dw.Problem(
        lambda t, x, u, p: [-p[0] * x[0]], [1], 1e-3, parameters=[dw.Free(1, log=True)],
        constraints=[dw.Final(state, equals=np.exp(-2))],
    )  # fmt: skip
    assert solved(problem, method=method).p[0] == approx(2000, rel=1e-6)


def test_fixed_inputs_stay_fixed(method):
    problem = dw.Problem(
        lambda t, x, u, p: [u[0] + u[1] + p[0]], [0], 1, intervals=3, controls=[dw.Control(), 2.0], parameters=[3.0],
        running_cost=effort, constraints=[dw.Final(state, equals=1)],
    )  # fmt: skip
    assert_allclose(solved(problem, method=method).u, [[-4, 2]] * 3, atol=1e-5)


def test_maximize_takes_both_costs(options):
    problem = dw.Problem(
        integrator, [0], 2, intervals=5, controls=[dw.Control()], maximize=True,
        running_cost=lambda t, x, u, p: -(u[0] ** 2), final_cost=lambda t, x, u, p: 6 * x[0],
    )  # fmt: skip
    assert solved(problem, **options).cost == approx(18, rel=1e-7)


def test_overrides_and_a_warm_start(method):
    solver = dw.Solver(rest_to_rest(dw.Control(degree=1)), method=method)
    first = solver.solve()
    moved = solver.solve(x0=[-1, 0], guess=first)
    assert moved.cost == approx(48, rel=1e-6)
    assert solver.solve().cost == first.cost
