"""Both SQP methods beside SciPy's SLSQP: evaluations on the Hock-Schittkowski problems, and time on large ones."""

import argparse
import time
import warnings

import _support  # noqa: F401
from hock_schittkowski import EXAMPLES
from optimiser_cases import METHODS, evaluation_ratios, run_examples, tracking_problem
from scipy.optimize import minimize


def print_examples(*, gradients, tol, each):
    results = {name: run_examples(method, gradients=gradients, tol=tol) for name, method in METHODS.items()}
    for number in EXAMPLES if each else ():
        cells = ("{1:5d} /{2:4d} {0}".format(" " if r[number][0] else "!", *r[number][1:]) for r in results.values())
        print(f"HS{number:<4d}", *cells)
    for name, rows in results.items():
        values, slopes = evaluation_ratios(rows, results["scipy"])
        missed = [number for number, row in rows.items() if not row[0]]
        print(
            f"{'exact' if gradients else 'differences':12s} tol {tol:g}  {name:13s} solved {len(rows) - len(missed)} "
            f"of {len(rows)}  values {values:.2f}  gradients {slopes:.2f}  missed {missed}"
        )


def print_times(size):
    for name, method in METHODS.items():
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = minimize(**tracking_problem(size), method=method, tol=1e-9, options={"maxiter": 1000})
        seconds = time.process_time() - start
        print(f"{size:4d} unknowns  {name:13s} cost {result.fun:.9f}  {result.nit:4d} iterations  {seconds:7.3f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", action="store_true", help="print values / gradients per problem; ! marks a miss")
    parser.add_argument("--sizes", type=int, nargs="*", default=[100, 300], help="of the timed problem")
    options = parser.parse_args()
    for tolerance in (1e-6, 1e-10):
        for exact in (True, False):
            print_examples(gradients=exact, tol=tolerance, each=options.each)
    for unknowns in options.sizes:
        print_times(unknowns)
