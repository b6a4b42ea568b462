"""How time and memory grow with the number of intervals."""

import ctypes
import dataclasses
import re
from functools import partial
from pathlib import Path

import _support  # noqa: F401
import entrant
from cases import CASES
from timing import best, isolated

import dynowrap as dw

COUNTS = (50, 500, 5000)


def peak_megabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def reset_peak():
    """Freed memory goes back to the system first, or a small solve would seem to need none."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def measure(case, intervals):
    """Seconds per iteration, and the memory that the solve adds to the peak of a process that has solved before."""
    dw.solve(entrant.problem(dataclasses.replace(case, intervals=2)))
    reset_peak()
    before = peak_megabytes()
    solver = dw.Solver(entrant.problem(dataclasses.replace(case, intervals=intervals)))
    solution = solver.solve()
    assert solution.success, solution.message
    return best(solver.solve, 20) / solution.iterations, solution.iterations, peak_megabytes() - before


def main():
    print(f"{'':14}{'intervals':>10}{'iterations':>11}{'ms each':>9}{'growth':>8}{'MB':>8}")
    for case in [case for case in CASES if case.name in ("van_der_pol", "crane")]:
        before = None
        rounds = [[isolated(partial(measure, case, intervals), 60) for intervals in COUNTS] for _ in range(7)]
        for intervals, *runs in zip(COUNTS, *rounds, strict=True):
            seconds, iterations, megabytes = min(runs)
            growth = f"{seconds / before:.1f}" if before else ""
            print(f"{case.name:14}{intervals:10}{iterations:11}{1e3 * seconds:9.3f}{growth:>8}{megabytes:8.2f}")
            before = seconds
