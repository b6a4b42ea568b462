"""The options and the result that the three programs share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from dynowrap._base.checks import finite, non_negative
from dynowrap._base.limits import check_size
from dynowrap._base.options import budget, seconds
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines.seek import MAX_UNKNOWNS, default_iterations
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


class Settings(NamedTuple):
    gradient_tolerance: float = 1e-8
    estimate: float = 0.0
    max_iterations: int = 1000
    max_values: int = 2**31 - 2


class Run(NamedTuple):
    """The results of `seek_function`, and the first of `seek_fixed_steps`."""

    value: float
    gradient: Vector
    eigenvalues: Vector
    status: int
    iterations: int
    values: int
    gradients: int
    hessians: int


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
    if run.status == Status.TOO_LARGE:
        raise MemoryError(f"There is not enough memory for the second derivatives by {len(run.gradient)} unknowns.")
    never_started = run.status == Status.NOT_FINITE and np.isnan(run.value)
    return OptimizeResult(
        success=run.status == Status.SUCCESS,
        status=Status(run.status),
        message=_BAD_START.format(remedy=remedy) if never_started else _MESSAGES[Status(run.status)],
        fun=run.value,
        **fields,
        jac=run.gradient,
        eigenvalues=run.eigenvalues,
        nit=run.iterations,
        nfev=run.values,
        njev=run.gradients,
        nhev=run.hessians,
    )
