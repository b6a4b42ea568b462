"""`Solution` and `load`."""

import os
from typing import TYPE_CHECKING, Any

from dynowrap._base.checks import show
from dynowrap._results.data import SolutionData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FilePath = str | os.PathLike[str]


class Solution(SolutionData):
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

    __iter__ = None  # It has names, and no positions.

    def __getitem__(self, name: str) -> Any:
        """A column of `x` or of `u`, or a parameter, by its name."""
        groups = (self.state_names, self.x.T), (self.control_names, self.u.T), (self.parameter_names, self.p.tolist())
        found = [values[names.index(name)] for names, values in groups if name in names]
        if len(found) == 1:
            return found[0]
        if found:
            raise KeyError(f"{name!r} names more than one of the states, controls and parameters; use x, u or p.")
        raise KeyError(f"There is no {name!r}; the names are {show([key for names, _ in groups for key in names])}.")

    def __contains__(self, name: object) -> bool:
        return name in (*self.state_names, *self.control_names, *self.parameter_names)

    def to_dataframe(self) -> Any:
        """Return the states and the controls at each grid point as a pandas DataFrame, whose index is the time."""
        from dynowrap._results.report import as_dataframe

        return as_dataframe(self)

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


def load(path: FilePath) -> Solution:
    """Read a file written by `Solution.save`. Nothing in it is executed.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved solution, is past the size limit or comes from a newer dynowrap.
    """
    from dynowrap._results.archive import read

    return Solution(**read(path))
