"""How time and memory grow with the number of intervals."""

import dataclasses
import resource
from functools import partial

import entrant
from cases import CASES
from timing import best, isolated

import dynowrap as dw


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(case, intervals):
    """Seconds per iteration, and the memory that the solve adds to the peak of a process that has solved before."""
    dw.solve(entrant.problem(dataclasses.replace(case, intervals=2)))
    before = peak_megabytes()
    solver = dw.Solver(entrant.problem(dataclasses.replace(case, intervals=intervals)))
    solution = solver.solve()
    assert solution.success, solution.message
    return best(solver.solve, 20) / solution.iterations, solution.iterations, peak_megabytes() - before


def main():
    print(f"{'':14}{'intervals':>10}{'iterations':>11}{'ms each':>9}{'growth':>8}{'MB':>8}")
    for case in [case for case in CASES if case.name in ("van_der_pol", "crane")]:
        before = None
        for intervals in (50, 500, 5000):
            seconds, iterations, megabytes = min(isolated(partial(measure, case, intervals), 60) for _ in range(3))
            growth = f"{seconds / before:.1f}" if before else ""
            print(f"{case.name:14}{intervals:10}{iterations:11}{1e3 * seconds:9.3f}{growth:>8}{megabytes:8.1f}")
            before = seconds
