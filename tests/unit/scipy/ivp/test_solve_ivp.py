"""The steppers through SciPy's interface, against closed forms."""

import pickle

import numpy as np
import pytest
from integrator_variants import VARIANTS, each
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.sparse import csc_matrix

import dynowrap as dw

TIGHT = {"rtol": 1e-9, "atol": 1e-11}
STIFF = np.array([[-1.0, 30.0], [0.0, -1e4]])
public = pytest.mark.parametrize("method", [dw.VODE, dw.DDASSL])


def spiral(t, y):
    return [y[0] * np.cos(t) - y[1], y[1] * np.cos(t) + y[0]]


def exact_spiral(t):
    return np.exp(np.sin(t)) * np.array([np.cos(t), np.sin(t)])


@each()
@pytest.mark.parametrize("span", [(0, 6), (5, -1)])
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_steps_and_dense_output_follow_the_tolerance(variant, span, rtol):
    run = solve_ivp(spiral, span, exact_spiral(span[0]), rtol=rtol, atol=rtol, dense_output=True, **variant)
    t = np.linspace(*span, 101)
    assert run.success and run.t[-1] == span[1]
    assert_allclose(run.y, exact_spiral(run.t), atol=300 * rtol)
    assert_allclose(run.sol(t), exact_spiral(t), atol=300 * rtol)
    assert_array_equal(run.sol(run.t), run.y)


@each("adams", "bdf", "ddassl")
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_steps_grow_with_accuracy_as_the_order_says(variant, order):
    loose, tight = 10.0 ** (-1.5 - order), 10.0 ** (-3 - 1.7 * order)
    steps = [
        len(solve_ivp(spiral, (0, 10), [1, 0], rtol=tol, atol=tol, max_order=order, **variant).t)
        for tol in (loose, tight)
    ]
    assert np.log(loose / tight) / np.log(steps[1] / steps[0]) == pytest.approx(order + 1, rel=0.15)


def test_runge_kutta_has_order_eight():
    def error(h):
        options = {"rtol": 1e3, "atol": 1e3, "first_step": h, "max_step": h}
        run = solve_ivp(spiral, (0, 4), [1, 0], **options, **VARIANTS["runge-kutta"])
        return np.linalg.norm(run.y[:, -1] - exact_spiral(4))

    assert np.log2(error(0.5) / error(0.25)) == pytest.approx(8, abs=0.6)


@each("vode", "automatic")
@pytest.mark.parametrize("rate", [200, 1e6, 1e12])
@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
def test_stiffness_is_detected(variant, rate, rtol):
    run = solve_ivp(lambda t, y: rate * (np.cos(t) - y) - np.sin(t), (0, 30), [0], rtol=rtol, atol=rtol, **variant)
    assert run.njev > 0 and run.nfev < 2500
    assert run.y[0, -1] == pytest.approx(np.cos(30), abs=20 * rtol)


@each("vode", "automatic")
@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
def test_no_jacobian_without_stiffness(variant, rtol):
    assert solve_ivp(spiral, (0, 50), [1, 0], rtol=rtol, atol=rtol, **variant).njev == 0


@each("vode", "automatic")
def test_the_explicit_method_returns_when_stiffness_ends(variant):
    def fading(t, y):
        return [1e6 * np.exp(-5 * t) * (np.cos(t) - y[0]) - np.sin(t)]

    solver = variant["method"](fading, 0, [1], 60, vectorized=False, **TIGHT)
    jacobians = []
    while solver.status == "running":
        solver.step()
        if solver.t > 15:
            jacobians.append(solver.njev)
    assert 0 < jacobians[0] == jacobians[-1]
    assert solver.y[0] == pytest.approx(np.cos(60), abs=1e-6)


@each()
@pytest.mark.parametrize(("time", "size"), [(1e-9, 1e9), (1e9, 1e-9)])
def test_units_do_not_matter(variant, time, size):
    plain = solve_ivp(spiral, (0, 6), [1, 0], rtol=1e-7, atol=1e-7, **variant)
    scaled = solve_ivp(
        lambda t, y: np.divide(spiral(t / time, y), time),
        (0, 6 * time),
        [size, 0],
        rtol=1e-7,
        atol=1e-7 * size,
        **variant,
    )
    assert len(scaled.t) == pytest.approx(len(plain.t), rel=0.1)
    assert_allclose(scaled.y[:, -1] / size, exact_spiral(6), atol=3e-5)


@each()
def test_step_options_hold_and_the_span_is_never_left(variant):
    times = []
    run = solve_ivp(lambda t, y: times.append(t) or -y, (2, 0.7), [1], first_step=1e-5, max_step=0.05, **variant)
    assert run.t[0] - run.t[1] == pytest.approx(1e-5)
    assert np.max(-np.diff(run.t)) <= 0.05 * (1 + 1e-12)
    assert (min(times), max(times)) == (0.7, 2)


@each()
@pytest.mark.parametrize("span", [(1, 1), (1, np.nextafter(1, 2)), (0, 1e-300), (1e9, 1e9 + 1e-3)])
def test_tiny_spans(variant, span):
    run = solve_ivp(lambda t, y: -y, span, [1], **variant)
    assert run.success and run.t[-1] == span[1]
    assert run.y[0, -1] == pytest.approx(np.exp(span[0] - span[1]), abs=1e-5)


@each()
def test_zero_atol_with_a_zero_entry(variant):
    run = solve_ivp(lambda t, y: [-y[0], y[0], 0], (0, 1), [1, 0, 0], rtol=1e-7, atol=0, **variant)
    assert_allclose(run.y[:, -1], [np.exp(-1), 1 - np.exp(-1), 0], rtol=1e-5)


@each()
def test_a_jump_in_the_right_hand_side_is_crossed(variant):
    run = solve_ivp(lambda t, y: 5.0 * (t > 1) - y, (0, 3), [0], rtol=1e-8, atol=1e-8, **variant)
    assert run.y[0, -1] == pytest.approx(5 * (1 - np.exp(-2)), abs=1e-6)


@public
def test_events_with_args_and_an_endless_span(method):
    def ground(t, y, gravity):
        return y[0]

    ground.terminal, ground.direction = True, -1
    events = [ground, lambda t, y, gravity: y[1]]
    run = solve_ivp(
        lambda t, y, gravity: [y[1], -gravity], (0, np.inf), [0, 5], method, events=events, args=(10,), **TIGHT
    )
    assert run.status == 1
    assert_allclose(np.concatenate(run.t_events), [1, 0.5], rtol=1e-7)


@public
def test_t_eval_and_vectorized(method):
    def columns(t, y):
        assert y.shape == (2, 1)
        return np.vstack(spiral(t, y))

    t = np.linspace(3, 0, 7)
    run = solve_ivp(columns, (3, 0), exact_spiral(3), method, t_eval=t, vectorized=True, **TIGHT)
    assert_allclose(run.y, exact_spiral(t), atol=1e-6)


@public
@pytest.mark.parametrize("jac", [None, STIFF, STIFF.tolist(), csc_matrix(STIFF), lambda t, y: csc_matrix(STIFF)])
def test_every_form_of_jacobian(method, jac):
    run = solve_ivp(lambda t, y: STIFF @ y, (0, 5), [1, 1], method, jac=jac, rtol=1e-6, atol=1e-9)
    assert run.y[0, -1] == pytest.approx((1 + 30 / 9999) * np.exp(-5), rel=1e-4)
    assert run.nfev < 600


@public
def test_counters(method):
    values, jacobians = [], []
    run = solve_ivp(
        lambda t, y: values.append(t) or STIFF @ y,
        (0, 5),
        [1, 1],
        method,
        jac=lambda t, y: jacobians.append(t) or STIFF,
    )
    assert (run.nfev, run.njev) == (len(values), len(jacobians))
    assert 0 < run.njev < run.nlu < len(run.t)


@each("vode", "bdf", "ddassl", "automatic")
def test_heat_equation_with_a_large_newton_matrix(variant):
    n = 60
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    run = solve_ivp(lambda t, y: np.diff(y, 2, prepend=0, append=0), (0, 1000), mode, rtol=1e-7, atol=1e-9, **variant)
    assert_allclose(run.y[:, -1], mode * np.exp(-4000 * np.sin(np.pi / (2 * n + 2)) ** 2), atol=1e-6)
    assert run.nfev < 1000


@public
def test_no_equations(method):
    run = solve_ivp(lambda t, y: y, (0, 1), [], method, dense_output=True)
    assert run.success and run.sol(0.5).shape == (0,)


@public
def test_results_can_be_pickled(method):
    run = solve_ivp(spiral, (0, 1), [1, 0], method, dense_output=True)
    assert_array_equal(pickle.loads(pickle.dumps(run)).sol(0.3), run.sol(0.3))


@public
def test_a_system_at_rest_notices_a_later_pulse(method):
    run = solve_ivp(lambda t, y: [np.exp(-4 * (t - 5) ** 2)], (0, 10), [0], method=method, rtol=1e-7, atol=1e-9)
    assert run.y[0, -1] == pytest.approx(np.sqrt(np.pi) / 2, rel=1e-5)


def test_adams_with_newton_stays_stable_on_old_factors():
    """Above a dozen equations, factors serve while the step changes by up to 30 %."""

    def oscillators(t, y):
        return np.r_[y[10:], 3 * (1 - y[:10] ** 2) * y[10:] - y[:10]]

    problem = dict(fun=oscillators, t_span=(0, 10), y0=np.repeat([2.0, 0], 10), rtol=1e-10, atol=1e-13)
    result = solve_ivp(**problem, method=dw.VODE, family="adams", iteration="newton")
    assert result.success and result.y[:, -1] == pytest.approx(solve_ivp(**problem, method="DOP853").y[:, -1], abs=1e-7)
