"""`Solution` and `load`."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dynowrap._base import basis
from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._base.trajectory import Trajectory, steps, straight_lines, undefined_until
from dynowrap._engines import Outcome
from dynowrap._formulation import Formulation
from dynowrap._results.legend import Legend, Paths, legend_of, paths_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FilePath = str | os.PathLike[str]


class Solution:
    """The result of `solve`, `simulate` or `load`. Arrays have time as their first axis.

    Attributes
    ----------
    success : bool
        Finiteness, feasibility, stationarity and integration error were all checked after the last iteration.
    status : Status
    message : str
        After a failure, its cause and a remedy.
    cost : float
    t : ndarray, shape (N + 1,)
        The grid.
    x : ndarray, shape (N + 1, n)
    u : ndarray, shape (N, m)
        The controls at the start of each interval.
    p : ndarray
    tf : float
    violation : float
        The worst violation of a constraint, between grid points too.
    iterations : int
    method : str
        The method that gave this result.
    compiled : bool
        Whether every function was traced, so that no Python ran in the inner loop.
    """

    _formulation: Formulation | None = None  # This and the warm data are neither saved nor pickled.
    _warm: Any = None
    _legend: Legend | None = None
    _paths: Paths | None = None

    def __init__(self, formulation: Formulation, outcome: Outcome, method: str, message: str) -> None:
        status = outcome.status
        self.status = status if type(status) is Status else Status(status)
        self.success = self.status is Status.SUCCESS
        self.message, self.method, self.compiled = message, method, formulation.compiled
        self.cost, self.violation = float(outcome.cost), float(outcome.violation)
        self.iterations = int(outcome.iterations)
        self.t, self.x, self.p = outcome.grid.copy(), outcome.states.copy(), outcome.p.copy()
        self.u = formulation.first_controls(outcome.coefficients).copy()
        self.tf = self.t.item(-1)
        self._formulation, self._warm = formulation, outcome.warm
        self._coefficients, self._trajectory = outcome.coefficients, outcome.trajectory

    @property
    def state_names(self) -> tuple[str, ...]:
        """The keys of the problem's `x0`, or "x[0]", "x[1]" and so on."""
        return self._described().state_names

    @property
    def control_names(self) -> tuple[str, ...]:
        """The keys of the problem's `controls`, or "u[0]" and so on."""
        return self._described().control_names

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The keys of the problem's `parameters`, or "p[0]" and so on."""
        return self._described().parameter_names

    def state(self, t: ArrayLike) -> Array:
        """Return the states at a time, as (n,), or at several, as (len(t), n). At a jump, the value after it."""
        times = self._within_horizon(t)
        return self._dense().at(times.ravel()).reshape(*times.shape, self.x.shape[1])

    def control(self, t: ArrayLike) -> Array:
        """Return the controls at a time, as (m,), or at several, as (len(t), m). At a step, the value after it."""
        times = self._within_horizon(t)
        values = basis.evaluate(self._described().degree, self.t, self._coefficients, times.ravel())
        return values.reshape(*times.shape, self.u.shape[1])

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the states, the controls with their bounds and the path constraints with their limits.

        Returns the Matplotlib figure, after saving it to `path` if that is given.
        """
        from dynowrap._results.plot import draw

        figure = draw(self)
        if path is not None:
            figure.savefig(path, dpi=120)
        return figure

    def to_csv(self, path: FilePath) -> None:
        """Write the time, the states and the controls at each grid point, as UTF-8 with a header."""
        from dynowrap._results.report import write_csv

        write_csv(self, path)

    def save(self, path: FilePath) -> None:
        """Write a .npz file for `load`, at exactly `path`. An existing file is replaced whole or not at all."""
        from dynowrap._results.archive import write

        write(self, path)

    def __str__(self) -> str:
        from dynowrap._results.report import as_text

        return as_text(self)

    def __repr__(self) -> str:
        return (
            f"<Solution: {self.status.name.lower()}, cost {self.cost:.8g}, {self.iterations} iterations, {self.method}>"
        )

    def _repr_html_(self) -> str:
        from dynowrap._results.report import as_html

        return as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        whole = {"_trajectory": self._dense(), "_legend": self._described(), "_paths": self._sampled_paths()}
        return {**vars(self), **whole, "_formulation": None, "_warm": None}

    def _dense(self) -> Trajectory:
        trajectory = self._trajectory
        if callable(trajectory):
            trajectory = trajectory()
        if trajectory is None or len(trajectory.t) < 2:
            joined = steps if self._described().discrete else straight_lines
            trajectory = joined(self.t, self.x)
        elif trajectory.t[-1] < self.tf and not self.success:
            trajectory = undefined_until(trajectory, self.tf)
        self._trajectory = trajectory
        return trajectory

    def _described(self) -> Legend:
        if self._legend is None:
            assert self._formulation is not None
            self._legend = legend_of(self._formulation)
        return self._legend

    def _sampled_paths(self) -> Paths:
        if self._paths is None:
            assert self._formulation is not None
            self._paths = paths_of(self._formulation, self)
        return self._paths

    def _within_horizon(self, t: ArrayLike) -> Array:
        if np.iscomplexobj(t):
            raise TypeError(f"`t` must be real; got {t!r}.")
        times, first, last = np.asarray(t, dtype=np.float64), self.t[0], self.t[-1]
        slack = 1e-6 * (last - first)  # A free final time is known only to the solver's tolerance.
        outside = ~((first - slack <= times) & (times <= last + slack))
        if outside.any():
            raise ValueError(f"`t` must lie within the horizon from {first} to {last}; got {times[outside].flat[0]}.")
        return np.clip(times, first, last)


def load(path: FilePath) -> Solution:
    """Read a file written by `Solution.save`. Nothing in it is executed.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved solution, is past the size limit or comes from a newer dynowrap.
    """
    from dynowrap._results.archive import read

    solution = Solution.__new__(Solution)
    vars(solution).update(read(path))
    return solution
