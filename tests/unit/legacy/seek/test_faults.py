"""Faults in callbacks, interruptions and threads, through every way into the method."""

import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dynowrap as dw
from dynowrap import legacy


def by_seek(spoil, **options):
    return legacy.seek(
        lambda x: spoil(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)), np.zeros(6), **options
    ).x


def by_tpseek(spoil, **options):
    result = legacy.tpseek(
        lambda t, x: spoil(-(x[0] ** 2)), lambda t, x: (x[0] - 0.5) ** 2, [3], nfree=1, tf=1, steps=30, **options
    )
    return result.x0


def by_solve(spoil, **options):
    end = dw.Final(lambda t, x, u, p: x[0], equals=0.5)
    problem = dw.Problem(lambda t, x, u, p: spoil(-(x[0] ** 2)), [dw.Free(3)], 1, constraints=[end])
    return dw.solve(problem, method="seek", **options).x[0]


ROUTES = pytest.mark.parametrize("route", [by_seek, by_tpseek, by_solve])


def on_call(number, action):
    calls = itertools.count(1)
    return lambda value: action() if next(calls) == number else value


def fail():
    raise KeyError("mine")


@ROUTES
@pytest.mark.parametrize("number", [1, 1000])
@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (fail, KeyError, "mine"),
        (lambda: [1.0, 2.0], ValueError, "must return 1 value"),
        (lambda: None, TypeError, "returned None"),
        (lambda: 1j, TypeError, "complex"),
    ],
)
def test_a_fault_reaches_the_caller(route, number, action, error, message):
    with pytest.raises(error, match=message):
        route(on_call(number, action), compile=False)


@ROUTES
@pytest.mark.parametrize("action", [lambda: np.nan, lambda: 1 / 0])
def test_one_undefined_value_only_costs_a_step(route, action):
    assert route(on_call(1000, action), compile=False) == pytest.approx(1, abs=1e-5)


def test_lasting_nan_is_no_success():
    calls = itertools.count()
    result = legacy.seek(lambda x: np.nan if next(calls) > 60 else np.cosh(x[0]) + x[0], [9], compile=False)
    assert not result.success
    assert result.fun == np.cosh(result.x[0]) + result.x[0]


def test_a_raise_in_a_traced_branch_is_not_hidden():
    def guarded(x):
        if x[0] < 1:
            raise KeyError("mine")
        return x[0] ** 2

    with pytest.raises(KeyError, match="mine"):
        legacy.seek(guarded, [3])


def long_run(**options):
    return legacy.prseek(
        lambda t, x, p: np.sin(p * x), lambda t, x, p: x @ x, np.ones(20), np.ones(20), tf=1, steps=2000, **options
    )


def test_ctrl_c_ends_a_traced_run():
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        long_run()
    timer.join()


def test_the_time_limit_returns_the_best_point():
    result = long_run(time_limit=0.05)
    assert result.status == dw.Status.TIME_LIMIT
    assert result.fun == pytest.approx(np.trapezoid(np.sum(result.response**2, axis=1), result.t))


@ROUTES
def test_a_run_inside_a_callback(route):
    inner = []
    outer = route(lambda value: value, callback=lambda _: inner.append(route(lambda value: value)))
    assert inner
    assert all(np.array_equal(outer, result) for result in inner)


@ROUTES
def test_threads_agree_bit_for_bit(route):
    def run(k):
        return route(lambda value: value * (1 + k / 100)).tolist()

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(run, range(8))) == [run(k) for k in range(8)]
