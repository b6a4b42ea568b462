"""The start of one solve: the problem's guess, changed by overrides and by an earlier solution."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynowrap._base import basis, checks, labels
from dynowrap._base.basis import Array
from dynowrap._engines import Outcome, Start
from dynowrap._formulation import Formulation, Unknowns
from dynowrap._formulation.events import warn_of_events_at_start
from dynowrap._formulation.formulation import initial_at
from dynowrap._formulation.unknowns import join, stretch
from dynowrap._results import Solution
from dynowrap._results.data import details_of, trajectory_of


def with_overrides(formulation: Formulation, start: Start, x0: Any, p: Any, clip: bool = True) -> Start:
    """`start` with new values for the fixed entries of x0 and p, and new guesses for the free ones."""
    states, parameters = start.x0, start.p
    if p is not None:
        parameters = _moved(parameters, _values(p, "p", parameters.guess, formulation.parameter_names), clip)
    if formulation.initial is not None:
        if x0 is not None:
            raise ValueError("`x0` cannot be overridden, because this problem computes it from p; pass `p` instead.")
        if parameters is not formulation.p:
            states = initial_at(formulation.initial, parameters.guess)
    elif x0 is not None:
        states = _moved(states, _values(x0, "x0", states.guess, formulation.state_names), clip)
    return Start(states, parameters, *start[2:])


def _values(given: Any, name: str, current: Array, names: tuple[str, ...]) -> Array:
    if type(given) is np.ndarray and given.dtype == np.float64 and given.shape == current.shape:
        if math.isfinite(sum(given.tolist())):
            return given.copy()
    elif isinstance(given := labels.by_name(given, name, names), Mapping):
        values = current.copy()
        for key, value in given.items():
            if key not in names:
                raise ValueError(f"`{name}` has no entry {key!r}; its entries are {checks.show(names)}.")
            values[names.index(key)] = checks.finite(value, f"{name}[{key!r}]")
        return values
    entries = list(given) if checks.is_sequence(given) else [given]
    if len(entries) != len(current):
        raise ValueError(f"`{name}` must have {len(current)} entries; got {len(entries)}: {checks.show(given)}.")
    return np.array([checks.finite(value, f"{name}[{i}]") for i, value in enumerate(entries)])


def _moved(old: Unknowns, values: Array, clip: bool) -> Unknowns:
    if not clip or True not in old.free.tolist():
        return Unknowns(values, values, values, old.log, old.free)
    lower, upper = np.where(old.free, old.lower, values), np.where(old.free, old.upper, values)
    return Unknowns(np.minimum(np.maximum(values, lower), upper), lower, upper, old.log, old.free)


def _guessed(old: Unknowns, values: Array) -> Unknowns:
    """New guesses for the free entries only."""
    if True not in old.free.tolist():
        return old
    return old._replace(guess=np.clip(np.where(np.isfinite(values), values, old.guess), old.lower, old.upper))


def from_solution(formulation: Formulation, earlier: Solution, shift: int) -> Start:
    """The start that follows `earlier`, moved `shift` intervals earlier. Its last interval fills the end."""
    _check_match(formulation, earlier)
    details = details_of(earlier)
    own = details.origin is formulation
    lengths, grid = _grid_like(formulation, earlier.t)
    shift = min(shift, formulation.intervals)
    states_at = _shifted_states(earlier, grid, shift)
    if own and (shift == 0 or formulation.grid.equal):
        states, coefficients = _roll(earlier.x, shift), _roll(details.coefficients, shift)
        if shift and any(formulation.controls.degree):
            _hold_last(formulation, coefficients, details.coefficients[-1], shift)
    else:
        states, coefficients = states_at(grid), _resampled(formulation, earlier, grid, shift)
    x0 = _guessed(formulation.x0, states[0])
    p = _guessed(formulation.p, earlier.p)
    if not (earlier.success or np.isfinite(coefficients).all()):
        coefficients = formulation.controls.guess
    if not (earlier.success or np.isfinite(states).all()):
        return Start(x0, p, lengths, grid, coefficients)
    if formulation.algebraic and formulation.initial is None:
        guess = np.concatenate((x0.guess[: -formulation.algebraic], states[0, -formulation.algebraic :]))
        x0 = _moved(x0, guess, True)
    warm = details.warm if own else None
    return Start(x0, p, lengths, grid, coefficients, states, states_at, warm, shift, earlier.method)


def from_outcome(formulation: Formulation, start: Start, outcome: Outcome) -> Start | None:
    """The start at the point where a solve from `start` ended; None if it has none, or never left `start`."""
    if not all(np.isfinite(part).all() for part in (outcome.grid, outcome.states, outcome.coefficients, outcome.p)):
        return None
    lengths, grid = _grid_like(formulation, outcome.grid)
    x0, p = _guessed(start.x0, outcome.states[0]), _guessed(start.p, outcome.p)
    before = start.x0.guess, start.p.guess, start.grid, start.coefficients
    if all(map(np.array_equal, (x0.guess, p.guess, grid, outcome.coefficients), before)):
        return None
    return Start(x0, p, lengths, grid, outcome.coefficients, outcome.states)


def _check_match(formulation: Formulation, earlier: Solution) -> None:
    if not isinstance(earlier, Solution):
        raise TypeError(f"`guess` must be a Solution; got {checks.show(earlier)}. Other guesses go in the Problem.")
    have, want = (
        (earlier.x.shape[1], earlier.u.shape[1], len(earlier.p)),
        (formulation.n, formulation.m, formulation.n_p),
    )
    if have != want:
        raise ValueError(f"`guess` has {have} states, controls and parameters, but the problem has {want}.")


def _grid_like(formulation: Formulation, times: Array) -> tuple[Array, Array]:
    """The lengths and grid nearest to an earlier grid that this problem allows."""
    grid, span = formulation.grid, float(times[-1] - times[0])
    if not grid.free or not 0 < span < math.inf:
        return grid.lengths.guess, grid.times
    tf = min(max(grid.t0 + span, grid.tf_lower), grid.tf_upper)
    if grid.equal:
        lengths = np.full(formulation.intervals, (tf - grid.t0) / formulation.intervals)
        return lengths, np.linspace(grid.t0, tf, formulation.intervals + 1)
    lengths = stretch(
        grid.lengths, np.diff(times) if len(times) == len(grid.times) else grid.lengths.guess, tf - grid.t0
    )
    return lengths, np.concatenate(([grid.t0], grid.t0 + np.cumsum(lengths)))


def _roll(rows: Array, shift: int) -> Array:
    moved = np.empty_like(rows, order="C")
    kept = len(rows) - shift
    moved[:kept] = rows[shift:]
    moved[kept:] = rows[-1]
    return moved


def _hold_last(formulation: Formulation, coefficients: Array, last: Array, shift: int) -> None:
    """Fill the new intervals with the final value of each control, which keeps continuous ones continuous."""
    offset = formulation.controls.offset
    coefficients[-shift:] = np.repeat(last[np.array(offset[1:]) - 1], np.diff(offset))


def _earlier_times(earlier: Solution, grid: Array, shift: int, times: Array) -> Array:
    """Times on `grid` as times of the earlier solution, whose horizon is stretched to fit."""
    fraction = (times + (grid[shift] - grid[0]) - grid[0]) / (grid[-1] - grid[0])
    return earlier.t[0] + np.clip(fraction, 0.0, 1.0) * (earlier.t[-1] - earlier.t[0])


def _shifted_states(earlier: Solution, grid: Array, shift: int) -> Any:
    return lambda times: trajectory_of(earlier).at(_earlier_times(earlier, grid, shift, np.asarray(times, np.float64)))


def _resampled(formulation: Formulation, earlier: Solution, grid: Array, shift: int) -> Array:
    controls = formulation.controls
    coefficients, lengths = np.empty_like(controls.guess), np.diff(grid)[:, None]
    inset = np.minimum(np.maximum(1e-9 * lengths, 4 * math.ulp(np.abs(grid).max())), lengths / 2)
    for k, degree in enumerate(controls.degree):
        # The end nodes are drawn in a little, so that each takes its own side of a jump.
        offsets = np.clip(lengths * basis.nodes(degree), inset, lengths - inset)
        times = _earlier_times(earlier, grid, shift, (grid[:-1, None] + offsets).ravel())
        values = earlier.control(times)[:, k].reshape(-1, degree + 1)
        if controls.continuous[k]:
            join(values)
        columns = slice(controls.offset[k], controls.offset[k + 1])
        coefficients[:, columns] = np.clip(values, controls.lower[k], controls.upper[k])
    return coefficients


def check_events(formulation: Formulation, start: Start) -> None:
    u = formulation.first_controls(start.coefficients[0])
    warn_of_events_at_start(formulation.events, start.grid, start.x0.guess, u, start.p.guess)
