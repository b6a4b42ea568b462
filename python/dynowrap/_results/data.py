"""A solution as plain data, and its values between grid points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynowrap._base import basis
from dynowrap._base.basis import Array
from dynowrap._base.labels import numbers_of
from dynowrap._base.status import Status
from dynowrap._base.trajectory import Trajectory, steps, straight_lines, undefined_until

_SAMPLES = 400  # Enough for a curve to look smooth across a plot.


class Legend(NamedTuple):
    """What a solution keeps of its problem, so that it can be shown and saved without it."""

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


@dataclass(slots=True)
class Details:
    """What a solution holds beyond its attributes. A function stands for a part that is made on first use."""

    legend: Legend | Callable[[], Legend]
    coefficients: Array  # (intervals, width); see `dynowrap._base.basis`
    trajectory: Trajectory | Callable[[], Trajectory] | None
    paths: Paths | Callable[["SolutionData"], Paths]
    origin: object = None  # The formulation for which `warm` holds. Neither is saved or pickled.
    warm: Any = None


class SolutionData:
    """All of `Solution` but its reports, which are made from this."""

    def __init__(
        self, status: Status, message: str, method: str, compiled: bool, cost: float, violation: float,
        iterations: int, t: Array, x: Array, u: Array, p: Array, details: Details,
    ) -> None:  # fmt: skip
        self.status, self.success, self.message = status, status is Status.SUCCESS, message
        self.method, self.compiled, self.iterations = method, compiled, iterations
        self.cost, self.violation = cost, violation
        self.t, self.x, self.u, self.p, self.tf = t, x, u, p, t.item(-1)
        self._details = details

    @property
    def state_names(self) -> tuple[str, ...]:
        """The keys of the problem's `x0`, or "x[0]", "x[1]" and so on."""
        return legend_of(self).state_names

    @property
    def control_names(self) -> tuple[str, ...]:
        """The keys of the problem's `controls`, or "u[0]" and so on."""
        return legend_of(self).control_names

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The keys of the problem's `parameters`, or "p[0]" and so on."""
        return legend_of(self).parameter_names

    def state(self, t: ArrayLike) -> Array:
        """Return the states at a time, as (n,), or at several, as (len(t), n). At a jump, the value after it."""
        times = self._within_horizon(t)
        return trajectory_of(self).at(times.ravel()).reshape(*times.shape, self.x.shape[1])

    def control(self, t: ArrayLike) -> Array:
        """Return the controls at a time, as (m,), or at several, as (len(t), m). At a step, the value after it."""
        times = self._within_horizon(t)
        values = basis.evaluate(legend_of(self).degree, self.t, self._details.coefficients, times.ravel())
        return values.reshape(*times.shape, self.u.shape[1])

    def __getstate__(self) -> dict[str, Any]:
        """Pickles of every version have these keys."""
        state = {**vars(self), "_trajectory": trajectory_of(self), "_paths": paths_of(self)}
        del state["_details"]
        return state | {"_legend": legend_of(self), "_coefficients": self._details.coefficients}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._details = Details(*map(vars(self).pop, ("_legend", "_coefficients", "_trajectory", "_paths")))

    def _within_horizon(self, t: ArrayLike) -> Array:
        try:
            times, first, last = numbers_of(t), self.t[0], self.t[-1]
        except TypeError as error:
            raise TypeError(f"`t` must be real numbers, in the problem's unit of time, but {error}.") from None
        slack = 1e-6 * (last - first)  # A free final time is known only to the solver's tolerance.
        outside = ~((first - slack <= times) & (times <= last + slack))
        if outside.any():
            raise ValueError(f"`t` must lie within the horizon from {first} to {last}; got {times[outside].flat[0]}.")
        return np.clip(times, first, last)


def details_of(solution: SolutionData) -> Details:
    return solution._details


def legend_of(solution: SolutionData) -> Legend:
    legend = solution._details.legend
    if callable(legend):
        legend = solution._details.legend = legend()
    return legend


def trajectory_of(solution: SolutionData) -> Trajectory:
    """The dense states over the whole horizon, whatever a failure left of them."""
    details = solution._details
    trajectory = details.trajectory
    if callable(trajectory):
        trajectory = trajectory()
    if trajectory is None or len(trajectory.t) < 2:
        trajectory = (steps if legend_of(solution).discrete else straight_lines)(solution.t, solution.x)
    elif trajectory.t[-1] < solution.tf and not solution.success:
        trajectory = undefined_until(trajectory, solution.tf)
    details.trajectory = trajectory
    return trajectory


def paths_of(solution: SolutionData) -> Paths:
    paths = solution._details.paths
    if callable(paths):
        paths = solution._details.paths = paths(solution)
    return paths


def samples(solution: SolutionData) -> tuple[Array, Array]:
    """Times that show the solution smoothly, with both ends of every interval, and the controls at them."""
    grid, legend = solution.t, legend_of(solution)
    if legend.discrete:
        return grid, solution.control(grid)
    intervals = len(grid) - 1
    each = max(2, -(-_SAMPLES // intervals), 2 * max(legend.degree, default=0))
    index, fractions = np.repeat(np.arange(intervals), each), np.tile(np.linspace(0, 1, each), intervals)
    times = np.minimum(grid[index] + fractions * np.diff(grid)[index], grid[index + 1])
    return times, basis.evaluate_within(legend.degree, solution._details.coefficients, index, fractions)
