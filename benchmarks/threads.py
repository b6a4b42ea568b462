"""The throughput of multistart on the reactor, on one thread and on two. It needs two idle cores."""

import time

import _support  # noqa: F401
import entrant
from cases import CASES

import dynowrap as dw

STARTS = 512


def main():
    problem = entrant.problem(next(case for case in CASES if case.name == "cstr"))
    print(dw.multistart(problem, STARTS))
    best = {1: 0.0, 2: 0.0}
    for workers in [1, 2] * 3:
        began = time.perf_counter()
        dw.multistart(problem, STARTS, workers=workers)
        best[workers] = max(best[workers], STARTS / (time.perf_counter() - began))
    print(f"one thread {best[1]:.0f} starts/s, two threads {best[2]:.0f} starts/s, ratio {best[2] / best[1]:.2f}")


if __name__ == "__main__":
    main()
