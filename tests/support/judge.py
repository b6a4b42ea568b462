"""Judges an answer by replaying its controls through SciPy's integrators, which share no code with any solver here."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

COST_TOLERANCE = VIOLATION_TOLERANCE = 1e-4


class Replay(NamedTuple):
    times: np.ndarray  # `samples` to an interval, both ends included.
    states: np.ndarray
    cost: float


def follow(model, x0, grid, control, p, samples, method, rtol):
    """The true course of a case or a `Problem` under `control(interval, t)`; None if it cannot be integrated."""
    running = model.running_cost or (lambda *_: 0.0)
    z, times, states = np.append(np.array(x0, float), 0.0), [], []
    for k, (start, end) in enumerate(pairwise(grid)):

        def rates(t, z, k=k):
            point = t, z[:-1], control(k, t), p
            return [*model.dynamics(*point), running(*point)]

        run = solve_ivp(rates, (start, end), z, method, np.linspace(start, end, samples), rtol=rtol, atol=rtol / 100)
        if not run.success:
            return None
        z = run.y[:, -1]
        times.append(run.t)
        states.append(run.y[:-1].T)
    final = model.final_cost(end, z[:-1], control(k, end), p) if model.final_cost else 0.0
    return Replay(np.concatenate(times), np.concatenate(states), z[-1] + final)


def replay_solution(problem, solution, samples=21, method="DOP853"):
    """For a problem without algebraic states."""
    grid = solution.t

    def control(k, t):  # At its end an interval still has its own control.
        return solution.control(min(t, grid[k + 1] - 1e-12 * (grid[k + 1] - grid[k])))

    course = follow(problem, solution.x[0], grid, control, solution.p, samples, method, 1e-11)
    assert course is not None, "SciPy cannot integrate this solution."
    return course


def replay(case, u, p, tf, samples=41):
    """The true cost of constant controls on a case's grid, and their worst violation of a constraint."""
    u = np.reshape(u, (case.intervals, -1))
    if not np.isfinite(u).all() or not 0 < tf < np.inf:
        return np.nan, np.inf
    grid, method = np.linspace(0, tf, case.intervals + 1), "Radau" if case.stiff else "DOP853"
    course = follow(case, case.x0, grid, lambda k, t: u[k], p, samples, method, 1e-10)
    if course is None:
        return np.nan, np.inf
    _, lower, upper = np.array(case.controls, float).T
    excesses, end = [0.0, (lower - u).max(), (u - upper).max()], (tf, course.states[-1], u[-1], p)
    if case.path_nonpositive:
        points = zip(course.times, course.states, np.repeat(u, samples, axis=0), strict=True)
        excesses += [max(case.path_nonpositive(*point, p)) for point in points]
    if case.final_zero:
        excesses += list(np.abs(case.final_zero(*end)))
    if case.final_nonpositive:
        excesses += list(case.final_nonpositive(*end))
    return course.cost, np.max(excesses)


def accurate(case, answer):
    cost, worst = replay(case, *answer)
    return cost <= case.optimum + COST_TOLERANCE * abs(case.optimum) and worst <= VIOLATION_TOLERANCE
