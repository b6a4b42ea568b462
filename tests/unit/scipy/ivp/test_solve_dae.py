"""Implicit equations and their consistent initial values, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dynowrap as dw

TIGHT = {"rtol": 1e-8, "atol": 1e-10}


def logistic(t, y, yp, rate=1.0):
    return [yp[0] - rate * y[0] * y[1], y[0] + y[1] - 1]


def exact_logistic(t):
    x = 1 / (1 + np.exp(-t))
    return np.array([x, 1 - x]), np.array([x * (1 - x), -x * (1 - x)])


@pytest.mark.parametrize("tf", [4, -4])
@pytest.mark.parametrize("jac", [None, lambda t, y, yp: ([[-y[1], -y[0]], [1, 1]], [[1, 0], [0, 0]])])
def test_values_and_slopes_from_a_wrong_guess(tf, jac):
    run = dw.solve_dae(logistic, (0, tf), [0.5, 17], jac=jac, dense_output=True, **TIGHT)
    t = np.linspace(0, tf, 33)
    assert run.success and run.y[0, 0] == 0.5
    assert_allclose([run.y, run.sol(run.t)], [exact_logistic(run.t)[0]] * 2, atol=1e-6)
    assert_allclose(run.yp, exact_logistic(run.t)[1], atol=1e-4)
    assert_allclose([run.sol(t), run.sol_yp(t)], exact_logistic(t), atol=1e-4)


def test_events_args_and_t_eval():
    def slowed(t, y, yp, rate):
        return yp[0] - rate * 0.09

    slowed.terminal = True
    events = [slowed, lambda t, y, yp, rate: 1.0]
    run = dw.solve_dae(logistic, (0, 9), [0.5, 0], t_eval=[0, 1, 2], events=events, args=(2,), **TIGHT)
    assert run.status == 1 and run.t_events[0] == pytest.approx(np.log(9) / 2, abs=1e-5)
    assert_allclose(run.y, exact_logistic(np.array([0, 2]))[0], atol=1e-6)
    assert_allclose([run.y_events[0][0], run.yp_events[0][0]], [[0.9, 0.1], [0.18, -0.18]], atol=1e-5)
    assert run.y_events[1].shape == (0, 2)


def test_equations_that_are_nonlinear_in_the_slope():
    """Weissinger's equation, whose solution is sqrt(t^2 + 1/2)."""

    def weissinger(t, y, yp):
        return t * y**2 * yp**3 - y**3 * yp**2 + t * (t**2 + 1) * yp - t**2 * y

    run = dw.solve_dae(weissinger, (1, 10), [np.sqrt(1.5)], **TIGHT)
    assert run.yp[0, 0] == pytest.approx(1 / np.sqrt(1.5))
    assert_allclose(run.y[0], np.sqrt(run.t**2 + 0.5), rtol=1e-6)


def test_a_singular_mass_matrix_without_a_zero_column_keeps_its_charge():
    """A capacitor between two resistors: the voltage across it is kept, and decays with time constant 3 ms."""

    def nodes(t, v, vp):
        current = 1e-6 * (vp[0] - vp[1])
        return [current + v[0] / 1e3, -current + v[1] / 2e3]

    run = dw.solve_dae(nodes, (0, 0.01), [3, 0], **TIGHT)
    assert_allclose(run.y, np.outer([1, -2], np.exp(-run.t / 3e-3)), atol=1e-6)


def test_pendulum_of_index_one():
    def pendulum(t, y, yp):
        x, z, vx, vz, tension = y
        return [yp[0] - vx, yp[1] - vz, yp[2] + tension * x, yp[3] + tension * z + 1, vx**2 + vz**2 - z - tension]

    run = dw.solve_dae(pendulum, (0, 5), [np.sin(1), -np.cos(1), 0, 0, 0], **TIGHT)
    angle = solve_ivp(lambda t, y: [y[1], -np.sin(y[0])], (0, 5), [1, 0], "DOP853", rtol=1e-11, atol=1e-12).y[0, -1]
    assert run.y[4, 0] == pytest.approx(np.cos(1))
    assert_allclose(run.y[:2, -1], [np.sin(angle), -np.cos(angle)], atol=1e-5)


ROUGH = {
    "steep": (lambda z: np.exp(z) - 1e6, 0, np.log(1e6)),
    "far up an exponential": (lambda z: np.exp(z) - 2, 300, np.log(2)),
    "flat": (lambda z: np.arctan(z - 3), 40, 3),
    "singular guess": (lambda z: z**2 - 4, 0, 2),
    "undefined guess": (lambda z: np.log(z) + 3, 0, np.exp(-3)),
    "overshoots the domain": (lambda z: np.sqrt(z) - 0.01, 9, 1e-4),
    "local minimum": (lambda z: z**3 - 2 * z + 2, 0, -1.7692923542386314),
    "root at zero": (lambda z: np.exp(z) - 1 + (0.1 + 0.2 - 0.3), 1, 0),
    "acid": (lambda z: z - 1e-14 / z + 1e-3, 1e-7, 1e-11),
}


@pytest.mark.parametrize("name", ROUGH)
@pytest.mark.parametrize(("unit", "weight"), [(1, 1), (1e-6, 1e6), (1e6, 1e-6)])
def test_consistent_values_from_rough_guesses_in_any_units(name, unit, weight):
    equation, guess, root = ROUGH[name]
    with np.errstate(all="ignore"):
        run = dw.solve_dae(lambda t, y, yp: [yp[0] + y[0], weight * equation(y[1] / unit)], (0, 1), [1, guess * unit])
    assert run.success, run.message
    assert run.y[1, 0] / unit == pytest.approx(root, rel=1e-7, abs=0 if root else 1e-12)


@pytest.mark.parametrize("guess", [[1, 1], [1e-31, 1e-31], [1e-31, 0], [0, 0], [-3, 1e-200]])
def test_consistent_values_of_zero_beside_large_terms(guess):
    run = dw.solve_dae(
        lambda t, y, yp: [yp[0] + y[0], y[1] - y[2], y[0] + y[1] + y[2] - 1], (0, 1), [1, *guess], **TIGHT
    )
    assert run.success, run.message
    assert_allclose(run.y[1], (1 - np.exp(-run.t)) / 2, atol=1e-6)


def test_coupled_unknowns_of_very_different_sizes():
    def equations(t, y, yp):
        a, b = y[1] * 1e7, y[2] / 1e7
        return [yp[0] + y[0], 1e9 * (a * b - 6 * y[0]), 1e-9 * (a - b + y[0])]

    run = dw.solve_dae(equations, (0, 1), [1, 1e-7, 1e7], atol=[1e-6, 1e-13, 10])
    assert run.success
    assert_allclose(run.y[:, 0], [1, 2e-7, 3e7])


@pytest.mark.parametrize("y0", [[0, 1, 0], [1, 0, 5]])
@pytest.mark.parametrize(
    "equations",
    [
        lambda t, y, yp: [yp[0] - y[1], y[0] - np.sin(t), y[2]],
        lambda t, y, yp: [yp[0] - y[1], yp[1] - y[2], y[0] - np.sin(t)],
        lambda t, y, yp: [yp[0] - y[1], y[1] + y[2] - 1, 0.3 * y[1] + 0.3 * y[2] - y[0]],
    ],
    ids=["index 2", "index 3", "hidden"],
)
def test_a_higher_index_is_diagnosed(equations, y0):
    run = dw.solve_dae(equations, (0, 1), y0)
    assert not run.success and "index is higher than 1" in run.message


@pytest.mark.parametrize("equation", [lambda z: z * z + 1, lambda z: z + np.copysign(1, z), lambda z: np.cos(z) - 2])
@pytest.mark.parametrize("tf", [0, 1])
def test_no_root_is_not_mistaken_for_one(equation, tf):
    run = dw.solve_dae(lambda t, y, yp: [yp[0] + y[0], equation(y[1])], (0, tf), [1, 0.3], t_eval=[0] if tf else None)
    assert not run.success and "No consistent initial values" in run.message


@pytest.mark.parametrize("onset", [0, 1])
def test_a_jump_in_an_algebraic_equation_is_crossed(onset):
    run = dw.solve_dae(lambda t, y, yp: [yp[0] - y[1], y[1] ** 3 + y[1] - 10 * (t > onset)], (0, 2), [0, 0], **TIGHT)
    assert run.success
    assert_allclose(run.y[:, -1], [2 * (2 - onset), 2], rtol=1e-7)


def test_no_leap_to_another_branch_at_a_fold():
    run = dw.solve_dae(lambda t, y, yp: [yp[0] + 1, y[1] ** 3 - 3 * y[1] - y[0]], (0, 9), [2, 2])
    assert not run.success and run.t[-1] == pytest.approx(4, abs=1e-3)


def test_a_fold_ends_the_integration():
    run = dw.solve_dae(lambda t, y, yp: [yp[0] + 1, y[1] ** 2 - y[0]], (0, 2), [1, 1])
    assert not run.success and run.t[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "kind"),
    [
        ({"y0": [[1, 0]]}, ValueError), ({"y0": [np.nan, 0]}, ValueError), ({"y0": [1j, 0]}, TypeError),
        ({"yp0": [0]}, ValueError), ({"t_span": (0, 1, 2)}, ValueError), ({"t_span": (0, np.nan)}, ValueError),
        ({"args": 2}, TypeError), ({"events": 3}, TypeError), ({"jac": np.eye(2)}, TypeError), ({"fun": 1}, TypeError),
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_argument_is_named(arguments, kind):
    with pytest.raises(kind, match=f"`{next(iter(arguments))}`"):
        dw.solve_dae(**{"fun": logistic, "t_span": (0, 1), "y0": [0.5, 0], **arguments})
