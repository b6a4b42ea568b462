"""The scenarios of test_memory.py, run as `python memory_scenarios.py NAME`."""

import gc
import itertools
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from fault_cases import METHODS, problem_for, using

import dynowrap as dw


def memory():
    """Bytes mapped and bytes resident."""
    gc.collect()
    return [int(pages) * resource.getpagesize() for pages in Path("/proc/self/statm").read_text().split()[:2]]


def cap_memory(megabytes):
    for method in METHODS:  # Load every library first.
        dw.solve(problem_for(method), **using(method))
    resource.setrlimit(resource.RLIMIT_AS, (memory()[0] + megabytes * 2**20, resource.getrlimit(resource.RLIMIT_AS)[1]))


def tiny(method, dynamics=lambda t, x, u, p: [(u[0] if len(u) else p[0]) - x[0]], **changes):
    return dw.Problem(
        dynamics,
        [1],
        0.1,
        intervals=2,
        running_cost=lambda t, x, u, p: (x[0] - 1) ** 2 + (u[0] if len(u) else p[0]) ** 2,
        **({"parameters": dw.Free(1)} if method == "seek" else {"controls": dw.Control(1)}),
        **changes,
    )


def ten_thousand_solves():
    def breaks_midway(t, x, u, p):
        if t > 0.05:
            raise LookupError
        return -x

    def raising(solver):
        with pytest.raises(LookupError):
            solver.solve()

    def failing(solver):
        assert not solver.solve().success

    unreachable = [dw.Final(lambda t, x, u, p: [x[0], x[0]], equals=[0, 1])]
    kept = {method: dw.Solver(tiny(method), **using(method)) for method in METHODS}
    frequent = [kept[method].solve for method in METHODS] + [kept["multiple-shooting"].solve] * 50
    actions = [
        *frequent,
        *(lambda m=m: dw.solve(tiny(m), **using(m)).state(0.05) for m in METHODS),
        *(lambda m=m: failing(dw.Solver(tiny(m), **using(m), callback=lambda progress: True)) for m in METHODS),
        *(lambda m=m: raising(dw.Solver(tiny(m, breaks_midway), **using(m), compile=False)) for m in METHODS[1:]),
        lambda: failing(dw.Solver(tiny("dyno", constraints=unreachable), method=METHODS[0], max_iterations=10)),
        lambda: dw.simulate(tiny("dyno")),
    ]
    warnings.simplefilter("ignore")
    sizes = []
    for solves in (1000, 9000):
        for action in itertools.islice(itertools.cycle(actions), solves):
            action()
        sizes.append(memory()[1])
    assert sizes[1] - sizes[0] < 1_000_000, sizes


def past_the_limits():
    def decay(t, x, u, p):
        return -x

    def interminable(t, x, u, p):
        total = x[0]
        for _ in range(1_100_000):
            total = total + x[0]
        return [total]

    cap_memory(400)
    with open("huge.npz", "wb") as hollow:
        hollow.truncate(2**32)
    began = time.process_time()
    for attempt in (
        lambda: dw.Problem(decay, [1], 1, intervals=10**12),
        lambda: dw.Problem(decay, [1], intervals=np.broadcast_to(1.0, 10**9)),
        lambda: dw.Problem(decay, np.broadcast_to(1.0, 10**9), 1),
        lambda: dw.Problem(decay, itertools.repeat(1.0), 1),
        lambda: dw.Problem(decay, [1], 1, parameters=range(10**9)),
        lambda: dw.Problem(decay, np.ones(5000), 1, intervals=10**6),
        lambda: dw.Solver(dw.Problem(decay, lambda p: np.ones(10**5), 1)),
        lambda: dw.Solver(problem_for("dyno", intervals=10**6), method="dyno"),
        lambda: dw.load("huge.npz"),
    ):
        with pytest.raises(ValueError, match=r"limit|at most"):
            attempt()
    assert time.process_time() - began < 1
    with pytest.raises(ValueError, match="operations"):
        dw.Solver(dw.Problem(interminable, [1], 1))


def past_the_memory():
    """Within the limits but not within the memory, a solve fails in good order and the next one works."""
    wide = {"x0": np.ones(300), "tf": 1, "running_cost": lambda t, x, u, p: x @ x}
    problems = {
        "multiple-shooting": dw.Problem(lambda t, x, u, p: u[0] - x, intervals=2000, controls=dw.Control(), **wide),
        "dyno": problem_for("dyno", intervals=3000),
        "seek": dw.Problem(lambda t, x, u, p: p[:1] - x * sum(p), parameters=[dw.Free(0)] * 150, **wide),
        "ipf1": dw.Problem(lambda t, x, u, p: u[0] - x, intervals=10_000, controls=dw.Control(), **wide),
    }
    cap_memory(60)
    warnings.simplefilter("ignore")
    for method, problem in problems.items():
        try:
            status = dw.solve(problem, **using(method), time_limit=0.5).status
        except (MemoryError, ValueError):
            status = dw.Status.TOO_LARGE
        assert status in (dw.Status.TOO_LARGE, dw.Status.TIME_LIMIT), (method, status)
        assert dw.solve(problem_for(method), **using(method)).success


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    print("done")
