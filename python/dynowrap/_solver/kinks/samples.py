"""Points (t, x, u, p) along and around a solution, and how far a surrogate's functions are from the true ones there."""

import math

import numpy as np

from dynowrap._basis import Array
from dynowrap._formulation import Formulation, Rows
from dynowrap._function import Function
from dynowrap._solution import Solution
from dynowrap._solver.kinks.search import values

_COUNT = 400
_ACTIVE = 1e-3  # Of its size: a constraint this close to a limit may shape the solution.


def _points(solution: Solution, times: Array) -> Array:
    constants = np.tile(solution.p, (len(times), 1))
    return np.column_stack((times, solution.state(times), solution.control(times), constants))


def _spread(f: Formulation, solution: Solution) -> tuple[Array, Array]:
    """Times on every interval, and their weights in an integral."""
    if f.discrete:
        return solution.t[:-1], np.ones(f.intervals)
    parts, lengths = max(math.ceil(_COUNT / f.intervals), 2), np.diff(solution.t)
    times = solution.t[:-1, None] + lengths[:, None] * (np.arange(parts) + 0.5) / parts
    return times.ravel(), np.repeat(lengths / parts, parts)


def scattered(f: Formulation, solution: Solution) -> Array:
    """Points of the solution, moved at random over their bounds or their own range to show both sides of a kink."""
    points = np.nan_to_num(_points(solution, np.resize(_spread(f, solution)[0], max(_COUNT, 2 * f.intervals))))
    points = _without_lifts(f, points)
    lower = np.concatenate((np.full(1 + f.n, -np.inf), f.controls.lower, f.p.lower))
    upper = np.concatenate((np.full(1 + f.n, np.inf), f.controls.upper, f.p.upper))
    reach = np.ptp(points, axis=0)
    reach = np.where(reach > 0, reach, np.where(points[0], np.abs(points[0]), 1.0))
    reach = np.where(upper - lower < 1000 * reach, upper - lower, reach)
    reach[0] = 0
    moved = points + reach * np.random.default_rng(0).uniform(-0.5, 0.5, points.shape)
    return np.where(lower < upper, np.clip(moved, lower, upper), points)


def _without_lifts(f: Formulation, points: Array) -> Array:
    return np.delete(points, np.s_[1 + f.n + f.m : points.shape[1] - f.n_p], axis=1)


def disagreement(f: Formulation, smooth: Formulation, solution: Solution) -> float:
    """The largest relative error of the surrogate `smooth`, wherever it matters to its own solution."""
    times, weights = _spread(f, solution)
    around = scattered(f, solution)

    def compare(true: Function | None, near: Function | None, time: float | None = None) -> tuple[Array, Array, Array]:
        """Both functions at `time` or at all times, and the size of each output."""
        assert true is not None and near is not None
        points = _points(solution, times if time is None else np.array([min(time, solution.tf)]))
        exact = values(true, _without_lifts(f, points))
        wider = np.abs(np.nan_to_num(values(true, around[:: len(around) // 40])))
        size = np.maximum(np.abs(exact).mean(axis=0), 0.01 * np.median(wider, axis=0))
        return exact, values(near, points), np.maximum(size, np.finfo(float).tiny)

    errors = []
    for true, near in (f.dynamics, smooth.dynamics), (f.running_cost, smooth.running_cost):
        if true is not None:
            exact, close, size = compare(true, near)
            errors += (weights @ np.abs(close - exact) / (weights.sum() * size)).tolist()
    if f.final_cost is not None:
        exact, close, size = compare(f.final_cost, smooth.final_cost, solution.tf)
        errors.append((np.abs(close - exact) / size).item())
    for rows, twin in zip(f.constraints, smooth.constraints, strict=False):
        if rows.function is not None:
            time = solution.tf if rows.kind == "final" else rows.time
            exact, close, size = compare(rows.function, twin.function, time)
            if rows.kind == "integral":
                exact, close, size = weights @ exact, weights @ close, weights.sum() * size
            idle = np.maximum(_excess(rows, exact), _excess(rows, close)) < -_ACTIVE * size
            errors.append(np.where(idle, 0.0, np.abs(close - exact) / size).max())
    return float(np.max(errors))


def _excess(rows: Rows, found: Array) -> Array:
    return np.maximum(rows.lower - found, found - rows.upper)
