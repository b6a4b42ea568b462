"""`fit`."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynowrap._base import checks
from dynowrap._base.failures import outside_stacklevel
from dynowrap._base.observer import Progress
from dynowrap._base.options import checked_settings
from dynowrap._base.status import SolveWarning, Status
from dynowrap._base.watch import Watch
from dynowrap._fit.experiment import Experiment, as_experiments
from dynowrap._fit.objective import LOSSES, Linearisation, Models, Objective, Recipe, Sweep, limits_of
from dynowrap._fit.result import FitResult
from dynowrap._fit.search import METHODS, Finding, Search, Settings
from dynowrap._fit.study import Study
from dynowrap._fit.uncertainty import Uncertainty, uncertainty_of
from dynowrap._problem import Problem
from dynowrap._trace.function import Function, warn_untraced
from dynowrap._trace.model import Vector

_AS_ASKED = (Status.SUCCESS, Status.TIME_LIMIT, Status.STOPPED, Status.MAX_ITERATIONS)


class Fitter:
    """A fit, traced once and ready to start from any guess, on any number of threads. `fit` has the arguments."""

    def __init__(
        self,
        problem: Problem,
        data: Any,
        *,
        observe: Callable[..., Any] | None = None,
        loss: str = "linear",
        f_scale: float = 1.0,
        absolute_sigma: bool | None = None,
        method: str = "auto",
        tol: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_iterations: int | None = None,
        time_limit: float | None = None,
        compile: bool = True,
        callback: Callable[[Progress], object] | None = None,
        progress: bool | None = None,
        verbose: bool = False,
    ) -> None:
        for name, value, allowed in (("loss", loss, LOSSES), ("method", method, METHODS)):
            if not isinstance(value, str) or value not in allowed:
                raise ValueError(f"`{name}` must be one of {list(allowed)}; got {checks.show(value)}.")
        common = checked_settings(
            method, tol, rtol, atol, max_iterations, time_limit, compile, callback, progress, verbose
        )
        options = common.options
        recipe = Recipe(
            options.rtol or 1e-8, options.atol or 0.0, LOSSES.index(loss), checks.positive(f_scale, "f_scale")
        )
        self.settings = Settings(method, options.tol or 1e-10, options.max_iterations, recipe)
        self.time_limit, self.callback = common.time_limit, callback
        self._common = common
        self._data = as_experiments(data)
        functions: list[Function] = []
        self.study = Study(problem, self._data, observe, common.compile, functions)
        self._absolute = (
            self.study.has_sigma if absolute_sigma is None else checks.flag(absolute_sigma, "absolute_sigma")
        )
        self._guarded = (problem, observe) if any([function.guarded for function in functions]) else None
        self.study.signal = self.study.signal or self._misfit_at_the_guess()
        if not self.study.compiled:
            warn_untraced(functions, stacklevel=outside_stacklevel())

    def _misfit_at_the_guess(self) -> float:
        """The scale of the residuals when the data, being all zero, give none."""
        study, guess = self.study, self.study.unknowns.guess
        objective = Objective(Models(study), study.runs, limits_of(study, guess), self.settings.recipe.rough())
        size = math.hypot(*objective.linearise(guess, Watch(self.time_limit), differentiate=False).residuals.tolist())
        return 1e-3 * size if size > 0 else 0.0

    def fit(self) -> FitResult:
        observer, watch = self._common.watch()
        if observer is None:
            return self.fit_from(self.study.unknowns.guess, watch)
        observer.method = "fit"
        try:
            return self.fit_from(self.study.unknowns.guess, watch)
        finally:
            observer.close()

    def fit_from(self, guess: Vector, watch: Watch, content: bool = False) -> FitResult:
        """Fit with no warning. With `content`, any minimum will do, however poor."""
        with np.errstate(all="ignore"):
            finding = Search(Models(self.study), self.settings, guess, watch, content).run()
            if finding.status not in _AS_ASKED and self._guarded is not None:
                # A traced branch that stands for a `raise` gives NaN; only a plain run shows the user's exception.
                problem, observe = self._guarded
                plain = Study(problem, self._data, observe, False, [])
                Search(Models(plain), self.settings._replace(method="single-shooting"), guess, watch).run()
            if finding.status:
                uncertainty = Uncertainty.unknown(len(guess), self.study.count)
            else:
                uncertainty = uncertainty_of(self.study, finding, guess, self._absolute)
                if uncertainty.inert.all():
                    finding = finding._replace(status=Status.SINGULAR)
            return FitResult(self.study, self._data, finding, uncertainty, self._absolute)

    def aborted(self, guess: Vector) -> FitResult:
        """The result of a start that an exception ended."""
        study, status = self.study, Status.ABORTED
        state = np.full(study.n, np.nan)
        sweeps = [
            Sweep(np.full((len(run.times), 1, study.outputs), np.nan), state, state[None], math.nan, status)
            for run in study.runs
        ]
        local = Linearisation(np.full(study.count, np.nan), None, sweeps, status)
        finding = Finding(guess, status, 0, "single-shooting", local, self.settings.recipe)
        return FitResult(study, self._data, finding, Uncertainty.unknown(len(guess), study.count), self._absolute)


def fit(
    problem: Problem,
    data: Experiment | Sequence[Experiment] | Any,
    *,
    observe: Callable[..., Any] | None = None,
    **options: Any,
) -> FitResult:
    """Choose the `Free` parameters and initial states that bring a model closest to measurements.

    Parameters
    ----------
    problem : Problem
        Each experiment runs from `t0` to its last measurement. Costs are ignored, and `constraints` are refused.
    data : Experiment or list of Experiment
        A pair (t, y), an array with the times in its first column, or a DataFrame stands for an experiment.
    observe : callable, optional
        `observe(t, x, u, p)` returns what was measured; by default the states.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"}, default "linear"
        The others give outliers less say, as in `scipy.optimize.least_squares`.
    f_scale : float, default 1
        The size of residual at which a robust loss sets in.
    absolute_sigma : bool, optional
        Whether `sigma` is the true noise, or only relative weights so that the residuals must tell the noise.
        By default true if every experiment has `sigma`.
    method : {"auto", "single-shooting", "multiple-shooting"}
        "auto" starts with single shooting, and tries other routes if that fails or leaves a poor fit.
    tol : float, default 1e-10
        The fit ends when a full step promises to remove less than this share of the cost.
    rtol : float, default 1e-8
    atol : float, optional
        Tolerances of the integration. By default `atol` follows the size of each state.
    max_iterations, time_limit, compile, callback, progress, verbose
        As for `Solver`.

    Returns
    -------
    FitResult
        After a failure, the best point, with `success` false and one `SolveWarning`.
    """
    result = Fitter(problem, data, observe=observe, **options).fit()
    if not result.success:
        warnings.warn(result.message, SolveWarning, stacklevel=outside_stacklevel())
    return result
