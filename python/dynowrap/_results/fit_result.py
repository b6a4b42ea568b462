"""What a fit returns."""

import math
import os
import pickle
from dataclasses import InitVar, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dynowrap._base import checks
from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._results.fit_plot import Curves, Measured, draw
from dynowrap._results.fit_report import Report, row_of, strong_correlations

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FittedExperiment(NamedTuple):
    """One experiment's share of a result. Rows and columns are those of its `y`."""

    p: Array
    x0: Array
    fitted: Array
    residuals: Array


class Background(NamedTuple):
    """What intervals, reports and plots need besides a result's public attributes."""

    data: list[Measured]
    labels: tuple[str, ...]  # Of the outputs.
    measurements: int
    lower: Array
    upper: Array
    log: NDArray[np.bool_]
    known_noise: bool  # If not, it was estimated, and Student's t applies.
    unit_rise: float  # Of the cost, when an unknown moves by one standard error.


class Refittable(Protocol):
    """The fitted model, for what takes further integrations."""

    def curves(self) -> list[Curves]: ...

    def profile(self, index: int, rise: float, width: float) -> tuple[float, float]: ...


@dataclass(eq=False, repr=False)
class FitResult:
    """The result of `fit`.

    Attributes
    ----------
    success : bool
        A minimum was reached, and a tighter integration confirmed the residuals. It may be a local one.
    status : Status
    message : str
        The cause of a failure and a remedy; or what limits the meaning of a success.
    p : ndarray
        All of the problem's parameters, fixed ones included.
    x0 : ndarray, shape (n,), or (experiments, n) if there are several
    cost : float
        The sum of the squared `residuals`, or of their robust losses.
    residuals : ndarray, shape (rows, k)
        (data - model) / sigma, with NaN in the gaps. Several experiments follow each other.
    experiments : list
        For each, its `p`, `x0`, `fitted` and `residuals`.
    names : tuple of str
        The unknowns: free parameters, free initial states, then each experiment's own.
    values, stderr, covariance : ndarray
        In the order of `names`. The error is NaN on a bound, and infinite if the data do not determine the value.
    at_bound, undetermined : tuple of str
        The names of those two kinds of unknown.
    dof : int
        Measurements less the unknowns that they determine.
    iterations : int
    method : str
        The route to the minimum: "single-shooting", "multiple-shooting", "growing-horizon" or "rescaled-guess".
    compiled : bool
        Whether every function was traced.
    """

    status: Status
    message: str
    p: Array
    cost: float
    experiments: list[FittedExperiment]
    names: tuple[str, ...]
    values: Array
    covariance: Array
    at_bound: tuple[str, ...]
    dof: int
    iterations: int
    method: str
    compiled: bool
    background: InitVar[Background]
    model: InitVar[Refittable | None]
    curves: InitVar[list[Curves] | None]  # In place of a model.

    def __post_init__(self, background: Background, model: Refittable | None, curves: list[Curves] | None) -> None:
        self._background, self._model, self._curves = background, model, curves
        self.success, parts = self.status == Status.SUCCESS, self.experiments
        self.x0 = parts[0].x0 if len(parts) == 1 else np.array([part.x0 for part in parts])
        self.residuals = _stacked([part.residuals for part in parts])
        self.stderr = np.sqrt(self.covariance.diagonal())
        self.undetermined = tuple([self.names[j] for j in np.isinf(self.stderr).nonzero()[0]])

    @property
    def correlation(self) -> Array:
        """The covariance, scaled to a unit diagonal."""
        with np.errstate(all="ignore"):
            return self.covariance / self.stderr / self.stderr[:, None]

    def intervals(self, level: float = 0.95, *, profile: bool = False) -> Array:
        """Return a confidence interval for each unknown, as (len(names), 2).

        They come from `stderr` and Student's t, on the logarithmic scale where `log=True`, and end at the bounds.
        With `profile`, they are those of the method `profile`.
        """
        if profile:
            return np.array([self.profile(j, level) for j in range(len(self.names))])
        reach = np.outer(self._quantile(level) * self.stderr, [-1, 1])
        values, unknowns = self.values[:, None], self._background
        with np.errstate(all="ignore"):
            ends = np.where(unknowns.log[:, None], values * np.exp(reach / values), values + reach)
        return np.clip(ends, unknowns.lower[:, None], unknowns.upper[:, None])

    def profile(self, unknown: str | int, level: float = 0.95) -> tuple[float, float]:
        """Return the profile-likelihood interval of one unknown, given by its name or its position in `names`.

        The others are fitted again at each value, so it holds where `stderr` does not: near a bound, and where the
        model is far from linear in the unknown. An end that the data do not limit is the bound, which may be infinite.
        """
        if unknown not in self.names and unknown not in range(len(self.names)):
            raise ValueError(f"`unknown` must be one of {list(self.names)}, or a position there; got {unknown!r}.")
        index = self.names.index(unknown) if isinstance(unknown, str) else int(unknown)
        quantile = self._quantile(level)
        if not self.success:
            raise ValueError(f"A fit that failed has no intervals. {self.message}")
        if self._model is None:
            raise ValueError("This result was pickled without its untraced functions; fit again to profile it.")
        rise = quantile**2 * self._background.unit_rise
        if not rise > 0:
            return (math.nan, math.nan) if math.isnan(rise) else (self.values[index], self.values[index])
        return self._model.profile(index, rise, quantile * self.stderr[index])

    def summary(self) -> str:
        """Return a table of the unknowns, their errors and intervals, and strong correlations."""
        return self._report().as_text()

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the data, the fit and the residuals. Returns the Matplotlib figure, saved to `path` if given."""
        title = f"Cost {self.cost:.6g}" + ("" if self.success else f" (failed: {self.status.name.lower()})")
        residuals = [part.residuals for part in self.experiments]
        figure = draw(title, self._background.labels, self._background.data, residuals, self._dense())
        if path is not None:
            figure.savefig(path, dpi=120)
        return figure

    __str__ = summary

    def __repr__(self) -> str:
        return f"<FitResult: {self.status.name.lower()}, cost {self.cost:.8g}, {self.iterations} iterations>"

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def __getstate__(self) -> dict[str, Any]:
        """A traced model is plain data. Callbacks that pickle refuses stay behind, and their curves go instead."""
        if not self.compiled:
            try:
                pickle.dumps(self._model)
            except (pickle.PicklingError, AttributeError, TypeError):
                return {**vars(self), "_curves": self._dense(), "_model": None}
        return vars(self).copy()

    def _dense(self) -> list[Curves]:
        if self._curves is None:
            self._curves = self._model.curves() if self._model is not None and self.cost < math.inf else []
        return self._curves

    def _report(self) -> Report:
        at_bound = [name in self.at_bound for name in self.names]
        rows = list(map(row_of, self.names, self.values, self.stderr, self.intervals(), at_bound))
        counts = f"{self._background.measurements} measurements, with {self.dof} degrees of freedom"
        figures = f"Cost {self.cost:.6g} from {counts}; {self.iterations} iterations, {self.method}."
        return Report(self.message, rows, [figures, *strong_correlations(self.names, self.correlation)])

    def _quantile(self, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        if not 0 < checks.real(level, "level") < 1:
            raise ValueError(f"`level` must lie between 0 and 1, as in 0.95; got {level}.")
        return float(ndtri((1 + level) / 2) if self._background.known_noise else stdtrit(self.dof, (1 + level) / 2))


def _stacked(tables: list[Array]) -> Array:
    if len(tables) == 1:
        return tables[0]
    width = max([table.shape[1] for table in tables])
    return np.vstack([np.hstack((table, np.full((len(table), width - table.shape[1]), np.nan))) for table in tables])
