"""`simulate`, against closed forms and SciPy."""

import numpy as np
import pytest
from feature_checks import first_state
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import solve_ivp

import dynowrap as dw


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_dense_output_in_any_units(unit):
    problem = dw.Problem(lambda t, x, u, p: [x[1], unit - x[0]], [0, 0], 20, intervals=2)
    times = np.linspace(0, 20, 401)
    assert_allclose(dw.simulate(problem).state(times)[:, 0] / unit, 1 - np.cos(times), atol=2e-8)


def test_robertson_as_ode_and_dae():
    def rates(t, x, u=(), p=()):
        return [1e4 * x[1] * x[2] - 0.04 * x[0], 0.04 * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]

    reference = solve_ivp(rates, (0, 4e4), [1, 0, 0], "LSODA", rtol=1e-11, atol=1e-16).y[:, -1]
    dae = dw.Problem(lambda t, x, u, p: [*rates(t, x)[:2], x.sum() - 1], [1, 0, 0.5], 4e4, algebraic=1)
    for problem in dw.Problem(rates, [1, 0, 0], 4e4), dae:
        assert_allclose(dw.simulate(problem).x[-1], reference, rtol=1e-6)


def test_only_algebraic_states():
    solution = dw.simulate(dw.Problem(lambda t, x, u, p: [np.exp(x[0]) - 1 - t], [3], 1, algebraic=1))
    assert solution.state(0.33)[0] == approx(np.log(1.33), rel=1e-7)


def test_violation_is_found_between_grid_points():
    problem = dw.Problem(
        lambda t, x, u, p: [np.cos(t)], [0], 3, intervals=1, constraints=[dw.Path(first_state, upper=0.25)]
    )
    solution = dw.simulate(problem)
    assert solution.success
    assert solution.violation == approx(0.75, rel=1e-8)


def test_blow_up_tells_when():
    with pytest.warns(dw.SolveWarning, match="t = 1"):
        solution = dw.simulate(dw.Problem(lambda t, x, u, p: x**2, [1], 2, intervals=5))
    assert solution.status == dw.Status.INTEGRATION_FAILED
    assert_allclose(solution.x[:3, 0], [1, 1 / 0.6, 5], rtol=1e-8)
    assert np.isnan(solution.x[3:]).all()


def test_tolerances_take_effect():
    problem = dw.Problem(lambda t, x, u, p: [x[1], -x[0]], [0, 1], 50, intervals=1)
    errors = [abs(dw.simulate(problem, rtol=tol, atol=tol).x[-1, 0] - np.sin(50)) for tol in (1e-4, 1e-12)]
    assert errors[1] < 1e-10 < 1e-7 < errors[0] < 1e-2


@pytest.mark.parametrize("second", [1, 1e5])
def test_state_that_starts_suddenly_from_zero(second):
    problem = dw.Problem(lambda t, x, u, p: [float(t > 0.37 * second)], [0], second, intervals=2)
    assert dw.simulate(problem, compile=False).x[-1, 0] == approx(0.63 * second, rel=1e-8)


def test_state_that_is_only_rounding_noise():
    problem = dw.Problem(lambda t, x, u, p: [1e7 * np.cos(t), (x[0] + 0.1) - x[0] - 0.1], [3e7, 0], 10)
    assert_allclose(dw.simulate(problem).x[-1], [3e7 + 1e7 * np.sin(10), 0], atol=1e-6, rtol=1e-9)


def test_a_solution_is_replayed_exactly_or_refused(method):
    problem = dw.Problem(
        lambda t, x, u, p: u, [1], 1, intervals=4, controls=dw.Control(), running_cost=lambda t, x, u, p: x @ x + u @ u
    )
    solution = dw.solve(problem, method=method)
    assert dw.simulate(problem.replace(intervals=8), u=solution).cost == pytest.approx(solution.cost)
    assert dw.simulate(problem.replace(controls=dw.Control(solution.u))).cost == pytest.approx(solution.cost)
    for other in problem.replace(intervals=3), problem.replace(tf=2):
        with pytest.raises(ValueError, match=r"u=solution\.control"):
            dw.simulate(other, u=solution)
