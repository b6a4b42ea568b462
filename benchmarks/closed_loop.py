"""Model predictive control of the cart-pole beside warm-started fatrop, on the same disturbances.

Both shift their last solution by one interval. fatrop gets the first barrier parameter that suits it best. It needs two
Runge-Kutta steps per interval to pass the judge on the swing-up, and is also timed with one.
"""

import dataclasses
import time
from statistics import median

import _support  # noqa: F401
import entrant
import numpy as np
from cases import CASES
from peers import casadi_program
from scipy.integrate import solve_ivp

import dynowrap as dw

STEPS = 120
UPRIGHT, WEIGHTS = (1.0, np.pi, 0.0, 0.0), (10, 10, 0.1, 0.1)


def distance(t, x, u, p):
    return sum(weight * (value - goal) ** 2 for weight, value, goal in zip(WEIGHTS, x, UPRIGHT, strict=True))


CASE = dataclasses.replace(
    next(case for case in CASES if case.name == "cart_pole"),
    running_cost=lambda t, x, u, p: distance(t, x, u, p) + 0.1 * u[0] ** 2,
    final_cost=distance,
    final_zero=None,
)


def ours(first):
    solver, plan = dw.Solver(entrant.problem(CASE)), first

    def control(x):
        nonlocal plan
        plan = solver.solve(x0=x, guess=plan, shift=1)
        assert plan.success, plan.message
        return plan.u[0]

    return control


def fatrop(first, steps, barrier):
    warm = {"mu_init": barrier, "bound_push": barrier}
    solver, arguments, _ = casadi_program(CASE, steps, "fatrop", "rk4", "flat", **warm)
    n = len(CASE.x0)
    w = np.append(np.hstack([first.x[:-1], first.u]), first.x[-1])
    lower, upper = arguments["lbg"].full().ravel(), np.zeros(arguments["lbg"].numel())

    def control(x):
        nonlocal w
        lower[n : 2 * n] = upper[n : 2 * n] = x - CASE.x0
        guess = np.concatenate([x, w[2 * n + 1 :], w[-n - 1 :]])
        w = solver(**arguments | {"x0": guess, "lbg": lower, "ubg": upper})["x"].full().ravel()
        return w[n : n + 1]

    return control


def run(controls, first):
    """Each controller's median time for a step, and its largest distance from the first one's force."""
    noise, x, u = np.random.default_rng(0), first.x[0], first.u[0]
    seconds, forces = np.zeros((2, STEPS, len(controls)))
    for step in range(STEPS):
        path = solve_ivp(CASE.dynamics, (0, CASE.tf / CASE.intervals), x, args=(u, ()), rtol=1e-9, atol=1e-9)
        x = path.y[:, -1] + noise.normal(0, 0.005, len(x))
        for k, control in enumerate(controls):
            began = time.perf_counter()
            (forces[step, k],) = control(x)
            seconds[step, k] = time.perf_counter() - began
        u = forces[step, :1]
    return [median(column) for column in seconds.T], np.abs(forces - forces[:, :1]).max(axis=0)


def main():
    first = dw.solve(entrant.problem(CASE))
    for steps in (2, 1):
        rows = [run([ours(first), fatrop(first, steps, barrier)], first) for barrier in (1e-1, 1e-3, 1e-5, 1e-7)]
        (own, peer), apart = min(rows, key=lambda row: row[0][1] / row[0][0])
        print(f"median step: fatrop with {steps} steps {1e3 * peer:.2f} ms, dynowrap {1e3 * own:.2f} ms, "
              f"ratio {peer / own:.1f}; the forces differ by at most {apart[1]:.0e}")
