"""The options and the result that the three programs share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from dynowrap._base.checks import finite, non_negative
from dynowrap._base.limits import check_size
from dynowrap._base.options import budget, seconds
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines.principal_planes import MAX_UNKNOWNS, Run, Settings, default_iterations
from dynowrap._scipy.sqp.minimize import scipy_observer
from dynowrap._trace.model import Vector

_MESSAGES = {
    Status.SUCCESS: "Converged to a minimum.",
    Status.MAX_ITERATIONS: "The limit on iterations or evaluations was reached. Raise `maxiter` or `maxfev`.",
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.STOPPED: "`callback` raised `StopIteration`.",
    Status.UNBOUNDED: "The function seems unbounded below. Add bounds, or check its sign.",
    Status.NOT_FINITE: "The gradient is not finite at this point. Move the start, or add bounds.",
    Status.STALLED: (
        "No step improves this point, but it is not shown to be a minimum. The function may be noisy, undefined or "
        "not smooth here, or a supplied derivative may be wrong."
    ),
}
_BAD_START = (
    "The function is not finite at the start: it is outside its domain there, or overflows. Move the start{remedy}."
)


def settings_of(unknowns: int, gtol: Any, estimate: Any, maxiter: Any, maxfev: Any) -> Settings:
    check_size("unknowns", unknowns, MAX_UNKNOWNS)
    settings = Settings(
        gradient_tolerance=non_negative(gtol, "gtol"),
        estimate=finite(estimate, "estimate"),
        max_iterations=default_iterations(unknowns) if maxiter is None else budget(maxiter, "maxiter"),
    )
    return settings if maxfev is None else settings._replace(max_values=budget(maxfev, "maxfev", least=1))


def watch_of(x: Vector, callback: Callable[..., Any] | None, time_limit: Any) -> Watch:
    observe = scipy_observer(callback, verbose=False)
    observer = None if callback is None else lambda iteration, cost, _: observe(iteration, cost, x.copy())
    return Watch(seconds(time_limit), observer)


def result_of(run: Run, remedy: str = "", **fields: Any) -> OptimizeResult:
    never_started = run.status == Status.NOT_FINITE and np.isnan(run.value)
    return OptimizeResult(
        success=run.status == Status.SUCCESS,
        status=run.status,
        message=_BAD_START.format(remedy=remedy) if never_started else _MESSAGES[run.status],
        fun=run.value,
        **fields,
        jac=run.gradient,
        eigenvalues=run.eigenvalues,
        nit=run.iterations,
        nfev=run.values,
        njev=run.gradients,
        nhev=run.hessians,
    )
