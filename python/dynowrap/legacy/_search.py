"""Axelsson's SEARCH."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from dynowrap import _core
from dynowrap._base.arrays import finite_vector
from dynowrap._base.checks import finite, positive, require_callable
from dynowrap._base.options import budget
from dynowrap._base.status import Status
from dynowrap._trace.model import Model, Vector
from dynowrap._trace.results import checked, is_domain_error
from dynowrap.legacy import _supplied

RULES = ("fibonacci", "golden")
MIRROR = len(RULES)
MOST_EVALUATIONS = 4000  # More than it takes to narrow the widest interval of floats to the narrowest.


def search(
    fun: Callable[..., Any],
    bounds: ArrayLike | None = None,
    *,
    evaluations: int | None = None,
    xatol: float | None = None,
    rule: str = "fibonacci",
    first: float | None = None,
    args: Any = (),
    time_limit: float | None = None,
    callback: Callable[[int, float], Any] | None = None,
    **scipy_options: Any,
) -> OptimizeResult:
    """Minimise a function of one variable that has one minimum in `bounds`; also a method for `minimize_scalar`.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)`. If it has a parameter named `best`, that receives the least loss so far (at first infinity).
        Once its loss is sure to be larger, it may return any larger number. NaN counts as worse than any number.
    bounds : (float, float)
    evaluations : int, optional
        How often to call `fun`.
    xatol : float, optional
        The width to which the interval must shrink. With neither given, it is 1e-8 of the first width.
    rule : {"fibonacci", "golden"}
    first : float, optional
        Instead of a rule: start at this fraction of the interval, and always mirror the best point, as the report does.
    time_limit : float, optional
        In seconds.
    callback : callable, optional
        `callback(evaluation, best_loss)` returns True to stop.
    **scipy_options
        From `minimize_scalar`: `tol` stands for `xatol`, `maxiter` limits the evaluations, the ends of `bracket`
        serve if there are no `bounds`, and `disp` prints the message.

    Returns
    -------
    OptimizeResult
        The best point `x` with its loss `fun`, the final `interval`, `nfev`, `nit`, `success`, `status`, `message`,
        and `history` with a row (x, loss) for each evaluation.
    """
    bracket, tol, maxiter, disp = (scipy_options.pop(name, None) for name in ("bracket", "tol", "maxiter", "disp"))
    if scipy_options:
        warnings.warn(f"Unknown solver options: {', '.join(scipy_options)}", OptimizeWarning, stacklevel=2)
    lower, upper = _interval(bounds, bracket)
    if rule not in RULES:
        raise ValueError(f"`rule` must be one of {RULES}; got {rule!r}.")
    if first is not None and (not 0 < finite(first, "first") < 1 or first == 0.5):
        raise ValueError(f"`first` must lie between 0 and 1 and differ from its mirror image; got {first}.")
    xatol = tol if xatol is None else xatol
    width = positive(xatol, "xatol") if xatol is not None else 1e-8 * (upper - lower) * (evaluations is None)
    limits = {"evaluations": evaluations, "maxiter": maxiter}
    most = min([MOST_EVALUATIONS, *(budget(n, name, least=1) for name, n in limits.items() if n is not None)])
    loss, watch = _Loss(fun, args), _supplied.watch_for(callback, time_limit)
    model, division = Model(loss, [False, False], 1), RULES.index(rule) if first is None else MIRROR
    with np.errstate(all="ignore"):
        left, right, x, value, code = _core.search_interval(
            model.handle, division, most, lower, upper, width, first or 0.0, *watch.arguments()
        )
    if loss.error and not math.isfinite(value):
        raise loss.error
    status, message = _ending(Status(code), value, (left, right), width, len(loss.history) >= most)
    if status == Status.SUCCESS and {left, right} <= {point for point, seen in loss.history if math.isnan(seen)}:
        status, message = Status.NOT_FINITE, "The loss was NaN on both sides of the best point, which proves nothing."
    if status == Status.SUCCESS and len(loss.history) > 2 and (left == lower or right == upper):
        message += " It includes a bound, so the loss may be lower outside."
    if disp:
        print(message)
    return OptimizeResult(
        success=status == Status.SUCCESS,
        status=status,
        message=message,
        x=x,
        fun=value,
        interval=(left, right),
        nfev=len(loss.history),
        nit=len(loss.history) - 1,
        history=np.array(loss.history),
    )


def _interval(bounds: ArrayLike | None, bracket: ArrayLike | None) -> tuple[float, float]:
    if bounds is None and bracket is None:
        raise ValueError("`bounds` is needed: the search narrows a given interval.")
    ends = np.sort(finite_vector(bracket, "bracket"))[[0, -1]] if bounds is None else finite_vector(bounds, "bounds")
    if len(ends) != 2 or not 0 <= float(ends[1]) - float(ends[0]) < math.inf:
        raise ValueError(f"`bounds` must be (lower, upper), in this order and a finite way apart; got {ends.tolist()}.")
    return float(ends[0]), float(ends[1])


def _ending(status: Status, loss: float, ends: tuple[float, float], width: float, spent: bool) -> tuple[Status, str]:
    if status != Status.SUCCESS:
        return status, _supplied.INTERRUPTIONS[status]
    if not math.isfinite(loss):
        return Status.NOT_FINITE, "The loss was NaN or infinite at every point tried; narrow the bounds."
    left, right = ends
    if width and right - left > max(width, 8 * math.ulp(max(abs(left), abs(right)))):
        cause = "the evaluations ran out" if spent else "the mirror image fell on the best point"
        status = Status.MAX_ITERATIONS if spent else Status.STALLED
        return status, f"The interval is still {right - left:.3g} wide, but {cause}."
    return status, f"The interval is narrowed to a width of {right - left:.3g}."


class _Loss:
    """The user's function as the core calls it, on the point and the best loss."""

    def __init__(self, fun: Callable[..., Any], args: Any) -> None:
        require_callable(fun, "fun")
        self._fun, self._args = fun, args if isinstance(args, tuple) else (args,)
        try:
            self._wants_best = "best" in list(inspect.signature(fun).parameters)[1 + len(self._args) :]
        except ValueError:  # Some built-in functions have no signature.
            self._wants_best = False
        self.history: list[tuple[float, float]] = []
        self.error: Exception | None = None  # The first arithmetic or domain error.

    def __call__(self, request: int, inputs: Vector) -> float:
        x, best = inputs.tolist()
        try:
            value = checked(self._fun(x, *self._args, **({"best": best} if self._wants_best else {})), "fun", 1).item()
        except Exception as error:
            if not is_domain_error(error):
                raise
            self.error, value = self.error or error, math.nan
        self.history.append((x, value))
        return value
