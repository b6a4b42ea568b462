"""An exception that passes through Fortran leaves nothing behind, in any family of entry points."""

import gc
import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import dynowrap as dw
from dynowrap import legacy


def stop(*_):
    raise LookupError


def after(calls, function):
    """`function`, until it raises at a call that comes from Fortran."""
    count = itertools.count()
    return lambda *arguments: function(*arguments) if next(count) < calls else stop()


def decay(t, x, u=(), p=()):
    return [sum(u) + sum(p) - x[0]]


def square(*arguments):
    return np.sum((arguments[min(len(arguments) - 1, 1)] - 2.0) ** 2)


def process(t, x, u, p, flag):
    return {0: decay(t, x, u), -1: [1.0]}.get(flag)


CONTROL = dw.Problem(decay, [1], 1, intervals=2, controls=[dw.Control()], running_cost=square)
UNKNOWN = dw.Problem(decay, [1], 1, intervals=2, parameters=[dw.Free(0)], running_cost=square)
DATA = dw.Experiment([0.5, 1], [1.1, 1.3])
FAMILIES = {
    "multiple-shooting": lambda: dw.solve(CONTROL, method="multiple-shooting", callback=stop),
    "dyno": lambda: dw.solve(CONTROL, method="dyno", callback=stop),
    "ipf1": lambda: dw.solve(CONTROL, method="ipf1", callback=stop),
    "seek": lambda: dw.solve(UNKNOWN, method="seek", callback=stop),
    "simulate": lambda: dw.simulate(CONTROL.replace(dynamics=after(8, decay)), compile=False),
    "fit": lambda: dw.fit(UNKNOWN, DATA, callback=stop),
    "solve_ivp": lambda: solve_ivp(after(4, decay), (0, 1), [1], method=dw.VODE),
    "solve_dae": lambda: dw.solve_dae(after(1, lambda t, y, yp: yp + y), (0, 1), [1]),
    "slsqp": lambda: minimize(after(2, square), [0], method=dw.slsqp),
    "legacy.dyno": lambda: legacy.dyno(after(8, process), None, None, nsta=1, t=[1], u=[[0]], info={3: 0}),
    "legacy.seek": lambda: legacy.seek(after(3, square), [0], compile=False),
    "legacy.tpseek": lambda: legacy.tpseek(after(8, decay), square, [0], nfree=1, tf=1, steps=2, compile=False),
    "legacy.ipf1": lambda: legacy.ipf1(decay, square, None, [1], ncont=1, tf=1, steps=4, callback=stop),
    "legacy.search": lambda: legacy.search(after(2, square), (0, 3)),
    "legacy.dop0": lambda: legacy.dop0(decay, square, [1], [0], k=0.1, tol=1e-9, callback=stop),
}


def fail(call, times):
    for _ in range(times):
        try:
            call()
        except LookupError:
            continue
        pytest.fail("The exception was lost.")
    gc.collect()


@pytest.mark.parametrize("call", FAMILIES.values(), ids=FAMILIES)
def test_arrays_for_results_are_freed(call):
    fail(call, 3)
    tracemalloc.start()
    try:
        fail(call, 10)
        arrays = tracemalloc.take_snapshot().filter_traces([tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)])
    finally:
        tracemalloc.stop()
    assert len(arrays.traces) < 10
