"""Threads, and solves inside solves, give the results of a serial run bit for bit."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from fault_cases import METHODS, fingerprint, oscillator, problem_for, using

import dynowrap as dw

STARTS = [[1 + 0.05 * i, 0.1 * i] for i in range(8)]


@pytest.mark.parametrize("shared", [False, True], ids=["own solvers", "one solver"])
@pytest.mark.parametrize(("method", "compile"), [*((method, True) for method in METHODS), ("dyno", False)])
def test_eight_threads(method, compile, shared):
    def build():
        return dw.Solver(problem_for(method, intervals=6 if compile else 2), **using(method), compile=compile)

    solver = build()

    def solve(x0):
        return fingerprint((solver if shared else build()).solve(x0=x0))

    serial = [solve(x0) for x0 in STARTS]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(solve, STARTS)) == serial
    assert {result[0] for result in serial} == {dw.Status.SUCCESS}


@pytest.mark.parametrize("method", METHODS)
def test_a_solver_can_be_entered_again_from_its_callback(method):
    pending, inner = [], []

    def callback(progress):
        if pending:
            inner.append(solver.solve(x0=pending.pop()))

    solver = dw.Solver(problem_for(method), **using(method), callback=callback)
    expected = [fingerprint(solver.solve(x0=x0)) for x0 in STARTS[:2]]
    pending.append(STARTS[1])
    assert [fingerprint(solver.solve(x0=STARTS[0])), fingerprint(inner[0])] == expected


@pytest.mark.parametrize("method", METHODS)
def test_a_solve_inside_the_dynamics(method):
    calls, inner = [], []

    def nesting(t, x, u, p):
        calls.append(t)
        if len(calls) in (1, 100):
            inner.append(fingerprint(dw.solve(problem_for(method), **using(method))))
        return oscillator(t, x, u, p)

    outer = [dw.solve(problem_for("dyno", f, intervals=2), method="dyno", compile=False) for f in (oscillator, nesting)]
    assert fingerprint(outer[0]) == fingerprint(outer[1])
    assert inner == 2 * [fingerprint(dw.solve(problem_for(method), **using(method)))]
