"""The breakpoints of a run, and its inputs as a polynomial between each two."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dynowrap._base import basis
from dynowrap._formulation import unknowns
from dynowrap._problem import Problem
from dynowrap._trace.model import Vector
from dynowrap._trace.signal import Signal


class Schedule(NamedTuple):
    """A last piece of no length gives a sample at the very end the inputs that begin there."""

    knots: Vector
    powers: Vector  # (pieces, degree + 1, m), in the fraction of each piece


def _tabulate(breakpoints: Vector, start: float, end: float, u: Callable[[Vector], Vector], degree: int) -> Schedule:
    knots = np.concatenate(([start], np.unique(breakpoints[(start < breakpoints) & (breakpoints <= end)]), [end]))
    fractions = 0.5 - 0.5 * np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    times = knots[:-1, None] + np.diff(knots)[:, None] * fractions
    values = u(times.ravel())
    values = values.reshape(*times.shape, values.shape[1])
    return Schedule(knots, np.linalg.inv(np.vander(fractions, increasing=True)).astype(np.float64) @ values)


def schedule_of(problem: Problem, inputs: Sequence[Signal | float], end: float, breakpoints: Vector) -> Schedule:
    """An experiment with no inputs gets the guesses of the problem's controls, as `simulate` does."""
    start = problem.t0
    if not (inputs or problem.controls or problem.discrete or len(breakpoints)):
        return Schedule(np.array([start, end]), np.empty((1, 1, 0)))
    if inputs or not problem.controls:
        signals = [entry for entry in inputs if isinstance(entry, Signal)]
        breakpoints = np.concatenate([breakpoints, *[signal.t for signal in signals]])
        degree = int(any(signal.kind != "hold" for signal in signals))

        def u(times: Vector) -> Vector:
            columns = [entry(times) if isinstance(entry, Signal) else np.full(len(times), entry) for entry in inputs]
            return np.array(columns).reshape(len(inputs), len(times)).T
    else:
        grid = unknowns.grid_of(problem).times
        controls = unknowns.controls_of(problem.controls, grid, problem.discrete)
        varies = (controls.guess != controls.guess[0]).any() or any(controls.degree)
        breakpoints = np.concatenate((breakpoints, grid if varies else []))
        degree = max(controls.degree)

        def u(times: Vector) -> Vector:
            return basis.evaluate(controls.degree, grid, controls.guess, times)

    if not problem.discrete:
        return _tabulate(breakpoints, start, end, u, degree)
    steps = unknowns.grid_of(problem).times
    steps = steps[steps <= end]
    return Schedule(np.append(steps, end), u(steps)[:, None, :])


def on_steps(problem: Problem, times: Vector) -> Vector:
    """The times of a discrete problem's measurements, each moved onto the step that it misses only by rounding."""
    steps = unknowns.grid_of(problem).times
    nearest = basis.nearest(steps, times)
    missed = np.abs(nearest - times) > 1e-9 * (steps[-1] - steps[0])
    if missed.any():
        raise ValueError(
            f"The time {times[missed][0]} is not one of the {len(steps) - 1} steps of this discrete problem, "
            f"which runs from {steps[0]} to {steps[-1]}."
        )
    return nearest
