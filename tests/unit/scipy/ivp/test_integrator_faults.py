"""Bad options, failing callbacks and solutions that cease to exist."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from integrator_variants import each
from scipy.integrate import solve_ivp

import dynowrap as dw


def swing(t, y):
    return [y[1], -y[0]]


def as_ode(method):
    return lambda fun, **options: solve_ivp(fun, (0, 60), [0, 1], method, **{"rtol": 1e-11, "atol": 1e-11, **options})


def as_dae(fun, **options):
    def residual(t, y, yp):
        values = fun(t, y)
        return yp - values if isinstance(values, list) else values

    return dw.solve_dae(residual, (0, 60), [0, 1], **{"rtol": 1e-11, "atol": 1e-11, **options})


every_entry = pytest.mark.parametrize(
    "run", [as_ode(dw.VODE), as_ode(dw.DDASSL), as_dae], ids=["vode", "ddassl", "dae"]
)


def failing_at(call, fault):
    calls = count(1)
    return lambda t, y: fault() if next(calls) == call else swing(t, y)


def raising(error):
    def fault(*_):
        raise error

    return fault


@every_entry
@pytest.mark.parametrize("call", [1, 1000])
@pytest.mark.parametrize("kind", [KeyError, ValueError, KeyboardInterrupt])
def test_an_exception_arrives_unchanged(run, call, kind):
    error = kind("mine")
    with pytest.raises(kind) as caught:
        run(failing_at(call, raising(error)))
    assert caught.value is error


@every_entry
@pytest.mark.parametrize("call", [1, 1000])
@pytest.mark.parametrize(
    ("value", "kind", "words"),
    [(None, TypeError, "None"), ((1, 2, 3), ValueError, "2 values"), ((1j, 0), TypeError, "complex")],
)
def test_a_bad_result_is_named(run, call, value, kind, words):
    with pytest.raises(kind, match=f"`fun`.*{words}"):
        run(failing_at(call, lambda: value))


@every_entry
@pytest.mark.parametrize("fault", [lambda: (np.nan, 0), lambda: (0, np.inf), lambda: math.sqrt(-1), lambda: 1 / 0])
def test_one_bad_trial_point_only_shortens_the_step(run, fault):
    result = run(failing_at(500, fault), rtol=1e-8)
    assert result.success
    assert result.y[0, -1] == pytest.approx(np.sin(60), abs=1e-5)


@every_entry
@pytest.mark.parametrize("onset", [-1, 0, 2])
def test_lasting_nan_ends_with_its_time(run, onset):
    result = run(lambda t, y: (np.nan, 0) if t > onset else swing(t, y))
    assert result.status == -1 and f"NaN or infinity at t = {max(onset, 0)}" in result.message
    assert np.all(np.isfinite(result.y))


@every_entry
@pytest.mark.parametrize("onset", [-1, 2])
def test_a_lasting_domain_error_is_raised(run, onset):
    with pytest.raises(ZeroDivisionError):
        run(lambda t, y: 1 / 0 if t > onset else swing(t, y))


@each()
def test_blow_up_fails_near_the_pole(variant):
    result = solve_ivp(lambda t, y: y * y, (0, 2), [1], rtol=1e-6, **variant)
    assert not result.success and result.t[-1] == pytest.approx(1, abs=1e-3)


@each()
def test_a_solution_that_decays_along_the_edge_of_its_domain(variant):
    result = solve_ivp(lambda t, y: [-(math.sqrt(y[0]) ** 3) - 5 * y[0]], (0, 30), [1], **variant)
    assert result.success and 0 <= result.y[0, -1] < 1e-6


@pytest.mark.parametrize(
    ("jac", "kind", "words"),
    [
        (lambda t, y: None, TypeError, "None"),
        (lambda t, y: np.eye(3), ValueError, r"\(3, 3\)"),
        (np.ones(4), ValueError, r"\(4,\)"),
        (lambda t, y: 1j * np.eye(2), TypeError, "complex"),
        (raising(KeyError("jac")), KeyError, ""),
    ],
)
def test_a_bad_jacobian_is_named(jac, kind, words):
    with pytest.raises(kind, match=f"jac.*{words}"):
        as_ode(dw.DDASSL)(swing, jac=jac)


def test_differences_replace_a_jacobian_that_is_not_finite():
    result = as_ode(dw.DDASSL)(swing, jac=lambda t, y: np.full((2, 2), np.inf), rtol=1e-8)
    assert result.y[0, -1] == pytest.approx(np.sin(60), abs=1e-5)


@every_entry
@pytest.mark.parametrize(
    "option",
    [
        {"atol": -1}, {"atol": [1, 2, 3]}, {"rtol": np.nan}, {"max_step": 0}, {"max_step": np.nan},
        {"first_step": -1}, {"first_step": 100}, {"max_order": 13}, {"max_order": 2.5},
    ],
    ids=str,
)  # fmt: skip
def test_a_bad_option_is_named(run, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        run(swing, **option)


def test_options_of_vode_alone():
    with pytest.raises(ValueError, match=r"`family`.*'gear'"):
        as_ode(dw.VODE)(swing, family="gear")
    with pytest.warns(UserWarning, match="no effect.*`lband`"):
        dw.VODE(swing, 0, [0, 1], 1, lband=1)
    with pytest.warns(UserWarning, match="`rtol` is too small"):
        dw.VODE(swing, 0, [0, 1], 1, rtol=0)


def test_a_newton_matrix_past_the_limit_is_refused_but_adams_needs_none():
    y0 = np.ones(200_000)
    with pytest.raises(ValueError, match="10000 entries at most"):
        dw.DDASSL(lambda t, y: -y, 0, y0, 1)
    assert solve_ivp(lambda t, y: -y, (0, 1), y0, dw.VODE, t_eval=[1]).y == pytest.approx(np.exp(-1), rel=1e-2)


def test_nested_and_concurrent_integrations_agree_with_serial_ones():
    def outer(_):
        def rate(t, y):
            return solve_ivp(lambda s, z: -z, (0, 1), y, dw.DDASSL).y[:, -1]

        return solve_ivp(rate, (0, 1), [1], dw.VODE).y[0, -1]

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(outer, range(8))) == {outer(0)}
    assert outer(0) == pytest.approx(np.exp(np.exp(-1)), rel=1e-2)


def test_a_callback_cannot_step_its_own_solver():
    solver = dw.VODE(lambda t, y: solver.step() if t > 0 else -y, 0, [1], 1)
    with pytest.raises(RuntimeError, match="middle of a step"):
        solver.step()


def test_a_callback_may_overwrite_its_argument():
    def careless(t, y):
        y *= -1
        return y

    assert solve_ivp(careless, (0, 1), [1], dw.VODE, rtol=1e-8).y[0, -1] == pytest.approx(np.exp(-1), abs=1e-5)


@each()
def test_a_max_step_below_the_spacing_of_the_times_is_not_overruled(variant):
    result = solve_ivp(lambda t, y: -y, (5, 9), [1], max_step=1e-20, **variant)
    assert not result.success and result.t.tolist() == [5] and "`max_step`=1e-20" in result.message


def test_a_system_too_large_for_bdf_warns_once_that_it_is_stiff():
    with pytest.warns(RuntimeWarning, match="stiff from t = .* there are 10001") as caught:
        result = solve_ivp(lambda t, y: -200 * (y - 1), (0, 1), np.zeros(10_001), method=dw.VODE, t_eval=[1])
    assert len(caught) == 1 and result.y == pytest.approx(1, abs=1e-2)
