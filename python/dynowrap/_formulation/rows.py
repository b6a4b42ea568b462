"""Constraints as rows with limits and names."""

from typing import NamedTuple

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._formulation.unknowns import Grid, frozen
from dynowrap._problem import At, Constraint, Periodic
from dynowrap._problem.constraints import Kind, per_row
from dynowrap._trace.function import Function


class Rows(NamedTuple):
    """One constraint: lower <= values <= upper, row by row. Equal limits make an equality."""

    kind: Kind  # "final", "at", "path", "integral" or "periodic"
    name: str
    function: Function | None  # None only for "periodic", whose values are x(tf)[states] - x(t0)[states].
    lower: Array
    upper: Array
    time: float | None = None  # For "at": real time within the horizon; a grid point if the problem is discrete.
    states: tuple[int, ...] = ()  # For "periodic".
    row_names: tuple[str, ...] = ()  # By default the rows are numbered.

    def row_name(self, row: int) -> str:
        if self.row_names:
            return self.row_names[row]
        return self.name if len(self.lower) == 1 else f"{self.name}[{row}]"


def name_of(constraint: Constraint | Periodic, position: int) -> str:
    return constraint.name or f"{type(constraint).__name__} (constraints[{position}])"


def rows_of(constraint: Constraint, function: Function, name: str, time: float | None) -> Rows:
    size = function.n_out
    lower, upper = per_row(constraint.lower, size), per_row(constraint.upper, size)
    if len(lower) != size or len(upper) != size:
        given = constraint.lower if len(lower) != size else constraint.upper
        argument = "equals" if constraint.lower is constraint.upper else "lower" if len(lower) != size else "upper"
        raise ValueError(f"The function of {name} returns {size} values, which does not match {argument}={given}.")
    table = frozen((lower, upper))
    return Rows(constraint.kind, name, function, table[0], table[1], time)


def bare_states(function: Function | None, n: int) -> list[int | None]:
    """For each value of a traced function, the state that it is, if it is one."""
    outputs = function.record.outputs.tolist() if function and function.record else []
    return [node - 1 if 1 <= node <= n else None for node in outputs]


def periodic_rows(constraint: Periodic, name: str, names: tuple[str, ...], differential: int) -> Rows:
    states = []
    for state in constraint.states or range(differential):
        position = names.index(state) if state in names else state
        if not isinstance(position, int) or position >= differential:
            raise ValueError(f"{name} lists {state!r}, which is not among the states {names[:differential]}.")
        states.append(position)
    unique = tuple(dict.fromkeys(states))
    zeros = frozen([0.0] * len(unique))
    return Rows("periodic", name, None, zeros, zeros, None, unique)


def time_of(constraint: At, name: str, grid: Grid, discrete: bool) -> float:
    """The constraint's time, moved onto a fixed grid point that it misses only by rounding."""
    time, slack = constraint.time, 1e-12 * max(abs(grid.t0), abs(grid.tf))
    if not grid.t0 - slack <= time <= grid.tf + slack:
        raise ValueError(f"The time of {name}, {time}, lies outside the horizon from {grid.t0} to {grid.tf}.")
    nearest = float(grid.times[np.argmin(np.abs(grid.times - time))])
    if not grid.free and abs(nearest - time) <= slack:
        return nearest
    if discrete:
        raise ValueError(f"The time of {name}, {time}, is not a step of this discrete problem; {nearest} is.")
    return min(max(time, grid.t0), grid.tf)
