"""What the `State`s among `x0` add to a problem: rows for their bounds and ends, and a guess of their course."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dynowrap._base import checks
from dynowrap._base.basis import Array
from dynowrap._formulation.rows import Rows
from dynowrap._formulation.unknowns import frozen
from dynowrap._problem import State
from dynowrap._problem.constraints import Kind
from dynowrap._trace.function import Function


def rows_of(states: dict[int, State], names: Sequence[str], dynamics: Function) -> Iterator[Rows]:
    bounds = {k: (s.lower, s.upper) for k, s in states.items() if s.lower > -math.inf or s.upper < math.inf}
    ends = {k: (s.end, s.end) for k, s in states.items() if s.end is not None}
    kinds: list[tuple[Kind, str, dict[int, tuple[float, float]]]] = [("path", "bounds", bounds), ("final", "end", ends)]
    for kind, what, limits in kinds:
        if limits:
            row_names = tuple([f"the {what} of {names[k]}" for k in limits])
            lower, upper = frozen([*zip(*limits.values(), strict=True)])
            name = row_names[0] if len(limits) == 1 else f"the {what} of the states"
            yield Rows(kind, name, Function.of_states(list(limits), name, dynamics), lower, upper, row_names=row_names)


def guessed_course(states: dict[int, State], names: Sequence[str], grid: Array) -> Array | None:
    """(len(grid), n) within the bounds, with NaN for the states that have no guess; None if none has."""
    if all([state.guess is None for state in states.values()]):
        return None
    course = np.full((len(grid), len(names)), np.nan)
    for k, state in states.items():
        if callable(guess := state.guess):
            values = [checks.finite(guess(t), f"the guess of {names[k]} at t = {t:g}") for t in grid.tolist()]
            course[:, k] = np.clip(values, state.lower, state.upper)
        elif guess is not None:
            spread = np.interp(grid, np.linspace(grid[0], grid[-1], np.size(guess)), np.ravel(guess))
            course[:, k] = np.clip(spread, state.lower, state.upper)
    return frozen(course)
