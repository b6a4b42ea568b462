"""The dyno engine on the nine cases, traced and through callbacks, from Python functions to the answer.

    python benchmarks/dyno.py [CASE ...] [--scipy]

`--scipy` adds SLSQP around `solve_ivp` on the cases that it can take, which needs minutes.
"""

import argparse
import os
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import _support  # noqa: F401
import entrant
from cases import CASES
from judge import accurate

import dynowrap as dw


def timed(action, repeats):
    """The least processor time, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = action()
        times.append(time.process_time() - start)
    return min(times), result


def row(case, with_scipy):
    problem = entrant.problem(case)
    traced, solution = timed(lambda: dw.solve(problem, method="dyno"), 3)
    called, other = timed(lambda: dw.solve(problem, method="dyno", compile=False), 1)
    right = all(s.success and accurate(case, (s.u, s.p, s.tf)) for s in (solution, other))
    text = f"{case.name:16}{solution.iterations:11}{1e3 * traced:12.1f}{1e3 * called:14.0f}{right!s:>10}"
    if with_scipy and case.name in ("cstr", "van_der_pol"):
        from peers import PEERS

        theirs, _ = timed(PEERS["scipy"](case, 1), 1)
        text += f"   SciPy takes {theirs:.0f} s: {theirs / traced:.0f} and {theirs / called:.0f} times as long"
    return text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--scipy", action="store_true")
    arguments = parser.parse_args()
    print(f"{'case':16}{'iterations':>11}{'traced, ms':>12}{'callback, ms':>14}{'accurate':>10}")
    for case in CASES:
        if case.name in arguments.names or not arguments.names:
            print(row(case, arguments.scipy), flush=True)
