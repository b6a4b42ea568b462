"""Runs of the SQP methods and of SciPy's SLSQP, and a problem of any size."""

import warnings
from functools import partial

import numpy as np
from hock_schittkowski import EXAMPLES
from scipy.optimize import LinearConstraint, minimize

import dynowrap as dw

METHODS = {
    "scipy": "SLSQP",
    "kraft": dw.slsqp,
    "schittkowski": partial(dw.slsqp, variant="schittkowski"),
}


def run_examples(method, *, gradients, tol=None):
    """For each problem: whether it was solved, and the evaluations of the cost and of its gradient."""
    rows = {}
    for number, example in EXAMPLES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy warns when it leaves the bounds.
            result = minimize(**example.arguments(gradients=gradients), method=method, tol=tol)
        rows[number] = example.solved_by(result), result.nfev, result.njev
    return rows


def evaluation_ratios(rows, reference):
    """Total evaluations of the cost and of the gradient over those of `reference`, where that succeeded."""
    solved = [number for number, row in reference.items() if row[0]]
    return np.sum([rows[k][1:] for k in solved], axis=0) / np.sum([reference[k][1:] for k in solved], axis=0)


def tracking_problem(size):
    """A bounded input that steers a lag along a wave; about half of the bounds are active."""
    t = np.linspace(0, 10, size)
    response = np.tril(np.exp(t[None, :] - t[:, None])) * t[1]

    def cost(u):
        error = response @ u - np.sin(t)
        return t[1] * (error @ error + 0.01 * u @ u), 2 * t[1] * (error @ response + 0.01 * u)

    ends = LinearConstraint(response[[size // 2, -1]], [-0.5, -0.3], [-0.5, np.inf])
    return {"fun": cost, "x0": np.zeros(size), "jac": True, "bounds": [(-1, 1)] * size, "constraints": ends}
