"""Small problems for every method, shared by the tests of faults."""

import numpy as np

import dynowrap as dw

METHODS = ["multiple-shooting", "dyno", "seek", "ipf1"]


def using(method):
    """The options for a method. The penalty method is slow to gain its last digits, which these tests do not need."""
    return {"method": method, "tol": 1e-3 if method == "ipf1" else None}


def oscillator(t, x, u, p):
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + (u[0] if len(u) else p[0] * x[0] + p[1] * x[1])]


def effort(t, x, u, p):
    return x[0] ** 2 + x[1] ** 2 + (u[0] ** 2 if len(u) else p[0] ** 2 + p[1] ** 2)


def problem_for(method, dynamics=oscillator, **changes):
    """Van der Pol's oscillator with a control, or with feedback gains for the method that takes no controls."""
    unknowns = {"parameters": [dw.Free(0), dw.Free(0)]} if method == "seek" else {"controls": dw.Control()}
    return dw.Problem(dynamics, [1, 0], **{"tf": 2, "intervals": 6, "running_cost": effort, **unknowns, **changes})


def endless(method):
    """A problem whose every integration must follow millions of cycles."""

    def humming(t, x, u, p):
        velocity, acceleration = oscillator(t, x, u, p)
        return [velocity, acceleration + 1e5 * np.sin(1e5 * t)]

    return problem_for(method, humming, tf=100, intervals=20_000 if method == "ipf1" else 200)


def fingerprint(solution):
    arrays = solution.x, solution.u, solution.p, solution.state([0.3, 1.7])
    return solution.status, solution.cost, solution.iterations, *(array.tobytes() for array in arrays)
