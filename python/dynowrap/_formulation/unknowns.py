"""Initial states, parameters, interval lengths and controls as arrays. All are read-only and in C order."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynowrap._base import basis, checks
from dynowrap._base.basis import Array
from dynowrap._problem import At, Control, Free, Problem
from dynowrap._problem.problem import Entry, has_horizon, span
from dynowrap._problem.unknowns import ControlGuess


class Unknowns(NamedTuple):
    """Numbers with bounds. The guess lies within them, and a fixed entry has lower == guess == upper."""

    guess: Array
    lower: Array
    upper: Array
    log: NDArray[np.bool_]  # Positive, with `lower` at least 0. An engine may ignore it.
    free: NDArray[np.bool_]  # lower < upper


class Grid(NamedTuple):
    """The control intervals. The bounds on the lengths and those on the final time both hold."""

    t0: float
    tf: float  # The guess; always t0 plus the sum of the lengths' guesses.
    tf_lower: float  # A list of free lengths with no total leaves these at t0 and infinity.
    tf_upper: float
    equal: bool  # The lengths stay equal, so the only unknown is tf, if tf_lower < tf_upper.
    free: bool  # Whether any grid point can move.
    lengths: Unknowns
    times: Array  # (intervals + 1,), at the guess


class Controls(NamedTuple):
    """The controls; `dynowrap._base.basis` describes their coefficients."""

    degree: tuple[int, ...]
    continuous: tuple[bool, ...]  # Never with degree 0.
    offset: tuple[int, ...]  # Control k has the columns offset[k]:offset[k + 1].
    lower: Array  # (m,); bounds and rates hold at every instant
    upper: Array
    rate_lower: Array  # (m,); for degree 0, bounds on (u[j] - u[j-1]) / length[j-1]
    rate_upper: Array
    has_rate: bool
    guess: Array  # (intervals, offset[-1])


def frozen(values: Any, dtype: type = np.float64) -> NDArray[Any]:
    array: NDArray[Any] = np.array(values, dtype)
    array.setflags(write=False)
    return array


def fixed(values: Any) -> Unknowns:
    guess = frozen(values)
    never = np.zeros(len(guess), np.bool_)
    never.setflags(write=False)
    return Unknowns(guess, guess, guess, never, never)


def unknowns(entries: Sequence[Entry], floor: float = -math.inf) -> Unknowns:
    if Free not in map(type, entries):
        return fixed(entries)
    table = frozen(list(zip(*[span(entry, floor) for entry in entries], strict=True)))
    log = frozen([isinstance(entry, Free) and entry.log for entry in entries], np.bool_)
    return Unknowns(table[0], table[1], table[2], log, frozen(table[1] < table[2], np.bool_))


def grid_of(problem: Problem) -> Grid:
    if not has_horizon(problem):
        raise ValueError("`tf` is missing: give the final time, or a list of lengths as `intervals`.")
    t0, intervals = problem.t0, problem.intervals
    last_point = max([t0, *[c.time for c in problem.constraints if isinstance(c, At)]])
    if not isinstance(intervals, int):
        return _listed_grid(problem, intervals, last_point)
    tf, lower, upper = span(t0 + intervals if problem.tf is None else problem.tf, t0)
    lower = min(max(lower, last_point), upper)  # The horizon must reach every At.
    tf = max(tf, lower)
    length = (tf - t0) / intervals
    times = np.arange(intervals + 1.0)
    times *= length
    if t0:
        times += t0
    times[-1] = tf
    times.setflags(write=False)
    table, marks = np.empty((3, intervals)), np.zeros((2, intervals), np.bool_)
    table[:] = length
    if lower < upper:
        table[1], table[2], marks[1] = (lower - t0) / intervals, (upper - t0) / intervals, True
    table.setflags(write=False)
    marks.setflags(write=False)
    lengths = Unknowns(table[0], table[1], table[2], marks[0], marks[1])
    return Grid(t0, tf, lower, upper, True, lower < upper, lengths, times)


def _listed_grid(problem: Problem, entries: Sequence[Entry], last_point: float) -> Grid:
    t0, lengths = problem.t0, unknowns(entries, 0.0)
    free = bool(lengths.free.any())
    natural = t0 + math.fsum(lengths.guess)
    _, lower, upper = (natural, t0, math.inf) if problem.tf is None else span(problem.tf, t0)
    lower = min(max(lower, last_point), upper)
    tf = min(max(natural, lower), upper)
    if free:
        tf = min(tf, t0 + math.fsum(lengths.upper))
        lengths = lengths._replace(guess=frozen(stretch(lengths, lengths.guess, tf - t0)))
    else:
        tf = lower = upper = problem.tf if isinstance(problem.tf, float) else natural
    times = np.concatenate(([t0], t0 + np.cumsum(lengths.guess)))
    times[-1] = tf
    return Grid(t0, tf, lower, upper, False, free, lengths, frozen(times))


def stretch(limits: Unknowns, lengths: Array, total: float) -> Array:
    """`lengths` within their limits, with the free ones scaled so that all add up to `total`."""
    lengths = np.clip(lengths, limits.lower, limits.upper)
    for _ in range(len(lengths)):
        gap = total - lengths.sum()
        movable = lengths < limits.upper if gap > 0 else lengths > limits.lower
        if abs(gap) <= 1e-15 * total or not movable.any():
            break
        shares = movable * np.maximum(lengths, 1e-12 * total)
        wanted = lengths + gap * shares / shares.sum()
        lengths = np.clip(wanted, limits.lower, limits.upper)
        if np.array_equal(lengths, wanted):
            break
    return lengths


def controls_of(controls: Sequence[Control], grid: Array, discrete: bool) -> Controls:
    offset = [0]
    for control in controls:
        offset.append(offset[-1] + control.degree + 1)
    guess = np.empty((len(grid) - 1, offset[-1]))
    for k, control in enumerate(controls):
        if isinstance(control.guess, float):
            guess[:, offset[k] : offset[k + 1]] = min(max(control.guess, control.lower), control.upper)
        else:
            values = sample(control.guess, control, grid, discrete, f"controls[{k}].guess")
            guess[:, offset[k] : offset[k + 1]] = np.clip(values, control.lower, control.upper)
    guess.setflags(write=False)
    rates = [control.rate or (-math.inf, math.inf) for control in controls]
    table = frozen(
        [[c.lower for c in controls], [c.upper for c in controls], [r[0] for r in rates], [r[1] for r in rates]]
    )
    return Controls(
        tuple([control.degree for control in controls]),
        tuple([control.continuous for control in controls]),
        tuple(offset),
        table[0],
        table[1],
        table[2],
        table[3],
        any([rate != (-math.inf, math.inf) for rate in rates]),
        guess,
    )


def sample(guess: ControlGuess, control: Control, grid: Array, discrete: bool, name: str) -> Array:
    """The coefficients (intervals, degree + 1) of one control that follow `guess`."""
    values = np.empty((len(grid) - 1, control.degree + 1))
    if callable(guess):
        times = grid[:-1, None] + np.diff(grid)[:, None] * (0.0 if discrete else basis.nodes(control.degree))
        values.flat[:] = [checks.finite(guess(t), f"{name}({t:g})") for t in times.ravel().tolist()]
    else:
        values[:] = np.reshape(guess, (-1, 1))
    if control.continuous:
        join(values)
    return values


def join(values: Array) -> None:
    """Make one control's coefficients continuous, in place."""
    values[:-1, -1] = values[1:, 0] = 0.5 * (values[:-1, -1] + values[1:, 0])
