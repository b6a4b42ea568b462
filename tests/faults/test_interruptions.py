"""Ctrl-C, time limits and iteration limits."""

import os
import signal
import threading
import time

import numpy as np
import pytest
from fault_cases import METHODS, endless, fingerprint, problem_for, using

import dynowrap as dw

each_method = pytest.mark.parametrize("method", METHODS)


def run_endless(method, **options):
    if method == "simulate":
        return dw.simulate(endless(method), **options)
    return dw.solve(endless(method), **using(method), **options)


@pytest.mark.parametrize("method", [*METHODS, "simulate"])
def test_ctrl_c_ends_a_long_solve_within_a_second(method):
    sent = []

    def press():
        sent.append(time.process_time())  # Processor time, which a busy machine does not stretch.
        os.kill(os.getpid(), signal.SIGINT)

    timer = threading.Timer(0.15, press)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits "ignore".
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            run_endless(method, time_limit=30)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert time.process_time() - sent[0] < 1


@pytest.mark.parametrize("method", [*METHODS, pytest.param("auto", marks=pytest.mark.auto), "simulate"])
def test_a_time_limit_ends_a_long_solve(method):
    began = time.process_time()
    with pytest.warns(dw.SolveWarning, match="time_limit") as caught:
        solution = run_endless(method, time_limit=0.1)
    assert time.process_time() - began < 1.1
    assert (solution.status, len(caught)) == (dw.Status.TIME_LIMIT, 1)
    assert np.isfinite(solution.u).all() and "time limit" in str(solution)


@each_method
@pytest.mark.parametrize("limit", ["max_iterations", "time_limit", "callback"])
def test_a_limit_returns_the_best_point_so_far_from_which_a_solve_goes_on(method, limit):
    def linger(progress):
        if progress.iteration >= 2:
            time.sleep(max(0, 0.31 - progress.seconds))

    options = {
        "max_iterations": {"max_iterations": 2},
        "time_limit": {"time_limit": 0.3, "callback": linger},
        "callback": {"callback": lambda progress: progress.iteration >= 2},
    }[limit]
    problem = problem_for(method)
    with pytest.warns(dw.SolveWarning):
        early = dw.solve(problem, **using(method), **options)
    assert early.status.name == {"callback": "STOPPED"}.get(limit, limit.upper())
    assert np.isfinite(early.x).all() and np.isfinite(early.cost)
    assert dw.simulate(problem, u=early).cost < dw.simulate(problem).cost
    best = dw.solve(problem, **using(method))
    assert dw.solve(problem, **using(method), guess=early).cost == pytest.approx(best.cost, rel=1e-3)


@each_method
@pytest.mark.filterwarnings("ignore::dynowrap.SolveWarning")
def test_a_solver_is_unchanged_by_interruptions(method):
    def interrupt():
        signal.default_int_handler(signal.SIGINT, None)

    actions = []
    solver = dw.Solver(problem_for(method), **using(method), callback=lambda progress: actions and actions.pop()())
    expected = fingerprint(solver.solve())
    actions.append(interrupt)
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert fingerprint(solver.solve()) == expected
    actions.append(lambda: True)
    assert solver.solve(x0=[2, 1]).status == dw.Status.STOPPED
    assert fingerprint(solver.solve()) == expected
