"""What a solution keeps of its problem, so that it can be shown and saved without it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dynowrap._base import basis
from dynowrap._base.basis import Array
from dynowrap._formulation import Formulation
from dynowrap._trace.function import Function

if TYPE_CHECKING:
    from dynowrap._results.solution import Solution

_SAMPLES = 400


class Legend(NamedTuple):
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    parameter_names: tuple[str, ...]
    degree: tuple[int, ...]
    control_bounds: Array  # (2, controls)
    discrete: bool


class Paths(NamedTuple):
    """The rows of the path constraints, sampled for plotting."""

    names: tuple[str, ...]
    t: Array  # (samples,)
    values: Array  # (samples, rows)
    limits: Array  # (2, rows)


def legend_of(formulation: Formulation) -> Legend:
    controls = formulation.controls
    return Legend(
        formulation.state_names,
        formulation.control_names,
        formulation.parameter_names,
        controls.degree,
        np.array([controls.lower, controls.upper]),
        formulation.discrete,
    )


def samples(solution: "Solution") -> tuple[Array, Array]:
    """Times that show the solution smoothly, with both ends of every interval, and the controls at them."""
    grid, legend = solution.t, solution._described()
    if legend.discrete:
        return grid, solution.control(grid)
    intervals = len(grid) - 1
    each = max(2, -(-_SAMPLES // intervals), 2 * max(legend.degree, default=0))
    index, fractions = np.repeat(np.arange(intervals), each), np.tile(np.linspace(0, 1, each), intervals)
    times = np.minimum(grid[index] + fractions * np.diff(grid)[index], grid[index + 1])
    return times, basis.evaluate_within(legend.degree, solution._coefficients, index, fractions)


def paths_of(formulation: Formulation, solution: "Solution") -> Paths:
    paths = [rows for rows in formulation.constraints if rows.kind == "path"]
    if not paths:
        return Paths((), np.empty(0), np.empty((0, 0)), np.empty((2, 0)))
    t, u = samples(solution)
    points = np.column_stack([t, solution.state(t), u, np.tile(solution.p, (len(t), 1))])
    return Paths(
        tuple(rows.row_name(i) for rows in paths for i in range(len(rows.lower))),
        t,
        np.hstack([_along(rows.function, points) for rows in paths if rows.function]),
        np.hstack([[rows.lower, rows.upper] for rows in paths]),
    )


def _along(function: Function, points: Array) -> Array:
    model, values = function.model([False] * function.n_in), np.full((len(points), function.n_out), np.nan)
    for i in np.flatnonzero(np.isfinite(points).all(axis=1)):
        values[i] = model.evaluate(points[i])
    return values
