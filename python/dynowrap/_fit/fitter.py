"""`fit`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynowrap._base import checks
from dynowrap._base.failures import outside_stacklevel, surface_exception, warn_failed
from dynowrap._base.observer import Progress
from dynowrap._base.options import checked_settings
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._fit.assembly import result_of
from dynowrap._fit.experiment import Experiment, as_experiments
from dynowrap._fit.search import DEFAULT_RTOL, LOSSES, METHODS, Finding, FittedModel, Local, Recipe, Response, Search
from dynowrap._fit.study import Study
from dynowrap._problem import Problem
from dynowrap._results.fit_result import FitResult
from dynowrap._trace.function import Function, warn_untraced
from dynowrap._trace.model import Vector

_ZERO_DATA_SHARE = 1e-3  # Of the misfit at the guess; it stands in for the size of data that are all zero.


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
        max_step: float | None = None,
    ) -> None:
        for name, value, allowed in (("loss", loss, LOSSES), ("method", method, METHODS)):
            if not isinstance(value, str) or value not in allowed:
                raise ValueError(f"`{name}` must be one of {list(allowed)}; got {checks.show(value)}.")
        self._settings = settings = checked_settings(
            method, tol, rtol, atol, max_iterations, time_limit, compile, callback, progress, verbose, max_step
        )
        self.time_limit, self.callback, options = settings.time_limit, callback, settings.options
        scale = checks.positive(f_scale, "f_scale")
        self._data = as_experiments(data)
        functions: list[Function] = []
        self.study = study = Study(problem, self._data, observe, settings.compile, functions)
        self._recipe = Recipe(
            LOSSES.index(loss), scale, options.rtol or DEFAULT_RTOL, options.atol or 0.0, keen=study.has_offset,
            max_step=options.max_step or math.inf,
        )  # fmt: skip
        self._absolute = study.has_sigma if absolute_sigma is None else checks.flag(absolute_sigma, "absolute_sigma")
        # The user's functions may not pickle, so they are kept only if a rerun could need them.
        self._guarded = [function for function in functions if function.guarded]
        self._stated: Any = (problem, self._data, observe) if self._guarded else None
        if not study.signal:
            local = Search(self._start(study, study.unknowns.guess)).evaluate(Watch(self.time_limit))
            study.signal = _ZERO_DATA_SHARE * float(np.nan_to_num(math.hypot(*local.residuals.tolist())))
        if not study.compiled:
            warn_untraced(functions, stacklevel=outside_stacklevel())

    def fit(self) -> FitResult:
        observer, watch = self._settings.watch()
        if observer is None:
            return self.fit_from(self.study.unknowns.guess, watch)
        observer.method = "fit"
        try:
            return self.fit_from(self.study.unknowns.guess, watch)
        finally:
            observer.close()

    def fit_from(self, guess: Vector, watch: Watch, content: bool = False) -> FitResult:
        """Fit with no warning. With `content`, any minimum will do, however poor."""
        method, options = self._settings[:2]
        finding = Search(self._start(self.study, guess)).run(method, options, content, watch)

        def rerun() -> None:
            problem, data, observe = self._stated
            plain = Study(problem, data, observe, False, [])
            Search(self._start(plain, guess)).run("single-shooting", options, False, watch)

        surface_exception(finding.status, self._guarded, rerun)
        with np.errstate(all="ignore"):
            return result_of(finding, self._data, guess, self._absolute)

    def aborted(self, guess: Vector) -> FitResult:
        """The result of a start that an exception ended."""
        study, status = self.study, Status.ABORTED
        responses = [Response(np.full(run.measured.shape, np.nan), guess, math.nan, status) for run in study.runs]
        local = Local(responses, math.inf, np.empty(0), np.empty((0, 0)), math.nan, False)
        return result_of(Finding(self._start(study, guess), local, status), self._data, guess, self._absolute)

    def _start(self, study: Study, guess: Vector) -> FittedModel:
        return FittedModel(study, study.runs, guess, self._recipe)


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
    max_step, max_iterations, time_limit, compile, callback, progress, verbose
        As for `Solver`.

    Returns
    -------
    FitResult
        After a failure, the best point, with `success` false and one `SolveWarning`.
    """
    result = Fitter(problem, data, observe=observe, **options).fit()
    if not result.success:
        warn_failed(result.message)
    return result
