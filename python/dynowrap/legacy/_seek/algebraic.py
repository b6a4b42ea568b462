"""SEEK: the minimum of a function of several variables."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from dynowrap import _core
from dynowrap._base.arrays import finite_vector
from dynowrap._base.checks import flag, show
from dynowrap._base.failures import surface_exception
from dynowrap._base.watch import Watch
from dynowrap._engines.seek import Ranges, input_ranges, ranged
from dynowrap._scipy.sqp.statement import read_bounds
from dynowrap._trace.function import Function, warn_untraced
from dynowrap._trace.model import Model, Vector
from dynowrap.legacy._seek.common import Run, Settings, result_of, settings_of, watch_of
from dynowrap.legacy._seek.expression import parse_text


def seek(
    fun: Callable[..., Any] | str,
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Callable[..., Any] | str | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    estimate: float = 0.0,
    maxiter: int | None = None,
    maxfev: int | None = None,
    time_limit: float | None = None,
    compile: bool = True,
    disp: bool = False,
    **unknown: Any,
) -> OptimizeResult:
    """Minimise by seeking principal planes; also usable as ``minimize(fun, x0, method=legacy.seek)``.

    Parameters
    ----------
    fun : callable or str
        ``fun(x, *args)``, or a Fortran IV expression in ``X(1)``, ``X(2)``, ...
    x0, args, bounds, callback
        As for `scipy.optimize.minimize`.
    jac, hess, hessp : callable, optional
        As for `scipy.optimize.minimize`. Without `jac`, `fun` is traced; what is still missing comes from differences.
    constraints
        Must be empty.
    tol, gtol : float, default 1e-8
        Limit on each component of the gradient. `gtol` takes precedence.
    estimate : float, default 0
        Of the minimum value. It sizes the first step where the Hessian has no positive eigenvalue.
    maxiter, maxfev : int, optional
        The most cycles (by default 50 for each unknown, and at least 1000), and the most function values.
    time_limit : float, optional
        Seconds after which the best point so far is returned.
    compile : bool, default True
        False calls `fun` from Python instead of tracing it.
    disp : bool
        Print a summary.

    Returns
    -------
    OptimizeResult
        `x`, `fun`, `jac`, `eigenvalues` (of the Hessian, falling), `success`, `status` (a `dynowrap.Status`),
        `message`, `nit`, and the counts of values, gradients and Hessians `nfev`, `njev`, `nhev`.
    """
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=2)
    if constraints:
        raise ValueError("`seek` takes bounds but no `constraints`; use `dynowrap.slsqp` for those.")
    x = finite_vector(x0, "x0")
    settings = settings_of(len(x), next(t for t in (gtol, tol, 1e-8) if t is not None), estimate, maxiter, maxfev)
    lower, upper = read_bounds(bounds, len(x))
    start = x.clip(lower, upper)
    watch = watch_of(x, callback, time_limit)
    args = args if isinstance(args, tuple) else (args,)
    value, gradient, hessian = _callables(fun, jac, hess, hessp, args)

    def attempt(trace: bool) -> tuple[OptimizeResult, Sequence[Function | None]]:
        x[:] = start
        functions = [
            _function(value, "fun", start, 1, trace and gradient is None),
            _function(gradient, "jac", start, len(x), False),
            _function(hessian, "hess", start, len(x) ** 2, False),
        ]
        warn_untraced(functions, stacklevel=3)
        differenced = functions[0] if gradient is None else functions[1] if hessian is None else None
        ranges = input_ranges(start, lower, upper, differenced)
        models = [ranged(_model(function, start), ranges) if function else None for function in functions]
        if isinstance(fun, str):
            models[0] = Model(parse_text(fun, len(x)), [True] * len(x), 1)
        result = minimise(models, x, ranges, settings, watch)
        return result, functions

    result, functions = attempt(flag(compile, "compile"))
    surface_exception(result.status, functions, lambda: attempt(False))
    if disp:
        print(f"{result.message}\n    value {result.fun} after {result.nit} cycles and {result.nfev} function values")
    return result


def minimise(models: list[Model | None], x: Vector, ranges: Ranges, settings: Settings, watch: Watch) -> OptimizeResult:
    """`models` are the function, its gradient and its Hessian."""
    function, gradient, hessian = (model.handle if model else 0 for model in models)
    arguments = (*ranges, *settings, *watch.arguments())
    outcome = Run(*_core.seek_function(function, gradient, hessian, x, *arguments))
    return result_of(outcome, x=x.copy())


def _callables(fun: Any, jac: Any, hess: Any, hessp: Any, args: tuple[Any, ...]) -> list[Callable[..., Any] | None]:
    """The value, the gradient and the flattened Hessian as functions of x alone, or None."""
    if not (callable(fun) or isinstance(fun, str)):
        raise TypeError(f"`fun` must be a function or a Fortran IV expression; got {show(fun)}.")
    if isinstance(fun, str) and (args or jac is True):
        raise ValueError("An expression takes neither `args` nor `jac=True`.")
    for name, given in (("jac", jac), ("hess", hess), ("hessp", hessp)):
        if not (callable(given) or isinstance(given, bool | None) or str(given) in ("2-point", "3-point", "cs")):
            raise TypeError(f"`{name}` must be a function or None; got {show(given)}.")
    value = None if isinstance(fun, str) else (lambda x: fun(x, *args)) if args else fun
    gradient = (lambda x: jac(x, *args)) if callable(jac) else None
    if jac is True:
        value, gradient = (lambda x: _pair(fun(x, *args))[0]), (lambda x: _pair(fun(x, *args))[1])
    if callable(hess):
        return [value, gradient, lambda x: _flattened(hess(x, *args), len(x), "hess")]
    if callable(hessp):
        return [value, gradient, lambda x: _flattened([hessp(x, e, *args) for e in np.eye(len(x))], len(x), "hessp")]
    return [value, gradient, None]


def _pair(result: Any) -> Any:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"With `jac=True`, `fun` must return the value and the gradient; got {show(result)}.")
    return result


def _flattened(matrix: Any, size: int, name: str) -> Any:
    if matrix is None:
        return None
    array = np.asarray(matrix @ np.eye(size) if hasattr(matrix, "toarray") or hasattr(matrix, "matvec") else matrix)
    if array.shape != (size, size) and not array.size == size == 1:
        raise ValueError(f"`{name}` must give a Hessian of shape {(size, size)}; got shape {array.shape}.")
    return array.ravel()


def _function(f: Callable[..., Any] | None, name: str, start: Vector, n_out: int, trace: bool) -> Function | None:
    return None if f is None else Function(f, name=name, arguments=[start], n_out=n_out, compile=trace)


def _model(function: Function, start: Vector) -> Model:
    """A callback's first value is the one that checking it produced, so that the counts are those of its calls."""
    if function.record is not None:
        return function.model()
    call, unused = function.callback(), [function.value]

    def callback(request: int, x: Vector) -> Vector:
        return unused.pop() if unused and np.array_equal(x, start) else call(request, x)

    return Model(callback, [True] * len(start), function.n_out)
