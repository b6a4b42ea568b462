"""What a fit returns."""

import math
import os
import pickle
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dynowrap._base import checks
from dynowrap._base.status import Status
from dynowrap._fit import report
from dynowrap._fit.curves import Curves, curves_of
from dynowrap._fit.experiment import Experiment
from dynowrap._fit.objective import Chain, Sweep
from dynowrap._fit.profile import Profile
from dynowrap._fit.search import Finding
from dynowrap._fit.study import Layout, Run, Study
from dynowrap._fit.uncertainty import Uncertainty
from dynowrap._trace.model import Vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FittedExperiment(NamedTuple):
    """One experiment's share of a result. Rows and columns are those of its `y`."""

    p: Vector
    x0: Vector
    fitted: Vector
    residuals: Vector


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

    _study: Study | None
    _curves: list[Curves] | None = None

    def __init__(
        self,
        study: Study,
        data: tuple[Experiment, ...],
        finding: Finding,
        uncertainty: Uncertainty,
        absolute_sigma: bool,
    ) -> None:
        self._study, self._data, self._recipe = study, data, finding.recipe
        self._chain = finding.chain
        self._uncertainty, self._absolute_sigma = uncertainty, absolute_sigma
        self._unknowns, self._count, self._signal = study.unknowns, study.count, study.signal
        self._labels, self._columns = study.output_names, [layout.columns for layout in study.layouts]
        self.status, self.success = finding.status, finding.status == Status.SUCCESS
        self.iterations, self.method, self.compiled = finding.iterations, finding.method, study.compiled
        self.names, self.values, self.dof = study.names, finding.x.copy(), uncertainty.dof
        self.cost = finding.recipe.cost(finding.local.residuals)
        self.cost = math.inf if math.isnan(self.cost) else self.cost
        parts = zip(data, study.runs, study.layouts, finding.local.sweeps, strict=True)
        self.experiments = [_fitted(finding.x, *part) for part in parts]
        self.p = study.common_p.at(finding.x)
        self.x0 = self.experiments[0].x0 if len(data) == 1 else np.array([part.x0 for part in self.experiments])
        self.residuals = _stacked([part.residuals for part in self.experiments])
        self.covariance = uncertainty.covariance
        self.stderr = np.sqrt(self.covariance.diagonal())
        self.at_bound = tuple(compress(self.names, uncertainty.at_bound))
        self.undetermined = tuple(compress(self.names, np.isinf(self.stderr)))
        self.message = report.message(study, finding, uncertainty)

    @property
    def correlation(self) -> Vector:
        """The covariance, scaled to a unit diagonal."""
        with np.errstate(all="ignore"):
            return self.covariance / self.stderr / self.stderr[:, None]

    def intervals(self, level: float = 0.95, *, profile: bool = False) -> Vector:
        """Return a confidence interval for each unknown, as (len(names), 2).

        They come from `stderr` and Student's t, on the logarithmic scale where `log=True`, and end at the bounds.
        With `profile`, they are those of the method `profile`.
        """
        if profile:
            return np.array([self.profile(j, level) for j in range(len(self.names))])
        reach = np.outer(self._quantile(level) * self.stderr, [-1, 1])
        values, unknowns = self.values[:, None], self._unknowns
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
        if self._study is None:
            raise ValueError("This result was pickled without its untraced functions; fit again to profile it.")
        rise = quantile**2 * self._uncertainty.variance * self._uncertainty.curvature
        if not rise > 0:
            return (math.nan, math.nan) if math.isnan(rise) else (self.values[index], self.values[index])
        profile = Profile(self._study, self._recipe, self._chain or Chain.uncut(self._study, self.values), index)
        return profile.interval(rise, quantile * self.stderr[index])

    def summary(self) -> str:
        """Return a table of the unknowns, their errors and intervals, and strong correlations."""
        return report.summary(self)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the data, the fit and the residuals. Returns the Matplotlib figure, saved to `path` if given."""
        from dynowrap._fit.plot import draw

        figure = draw(self)
        if path is not None:
            figure.savefig(path, dpi=120)
        return figure

    __str__ = summary

    def __repr__(self) -> str:
        return f"<FitResult: {self.status.name.lower()}, cost {self.cost:.8g}, {self.iterations} iterations>"

    def _repr_html_(self) -> str:
        return report.as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        """A traced model is plain data. Callbacks that pickle refuses stay behind, and their curves go instead."""
        data = tuple(Experiment(e.t, e.y, sigma=e.sigma) for e in self._data)
        state = {**vars(self), "_data": data}
        if not self.compiled:
            try:
                pickle.dumps(self._study)
            except (pickle.PicklingError, AttributeError, TypeError):
                state.update(_curves=self._dense(), _study=None, _chain=None)
        return state

    def _dense(self) -> list[Curves]:
        if self._curves is None:
            assert self._study is not None
            chain = self._chain or Chain.uncut(self._study, self.values)
            self._curves = curves_of(self._study, self._recipe, chain) if self.cost < math.inf else []
        return self._curves

    def _quantile(self, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        if not 0 < checks.real(level, "level") < 1:
            raise ValueError(f"`level` must lie between 0 and 1, as in 0.95; got {level}.")
        known = self._absolute_sigma and not self._recipe.loss
        return float(ndtri((1 + level) / 2) if known else stdtrit(self.dof, (1 + level) / 2))


def _fitted(x: Vector, experiment: Experiment, run: Run, layout: Layout, sweep: Sweep) -> FittedExperiment:
    fitted = np.empty_like(experiment.y)
    fitted[layout.rows] = sweep.samples[:, 0, layout.columns]
    residuals = (experiment.y - fitted) / (1.0 if experiment.sigma is None else experiment.sigma)
    return FittedExperiment(run.p.at(x), run.x0.at(x) if sweep.status else sweep.x0.copy(), fitted, residuals)


def _stacked(tables: list[Vector]) -> Vector:
    if len(tables) == 1:
        return tables[0]
    width = max([table.shape[1] for table in tables])
    return np.vstack([np.hstack((table, np.full((len(table), width - table.shape[1]), np.nan))) for table in tables])
