"""`slsqp`, a method for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from dynowrap import _core
from dynowrap._base.arrays import finite_array
from dynowrap._base.checks import choice, non_negative
from dynowrap._base.limits import check_size
from dynowrap._base.options import budget, seconds
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._scipy.sqp.program import Program
from dynowrap._scipy.sqp.statement import Block, read_bounds, read_constraints
from dynowrap._trace.model import Vector

VARIANTS = ("kraft", "schittkowski")
MAX_UNKNOWNS, MAX_JACOBIAN_ENTRIES = 5000, 50_000_000  # As in the core.

# The numbers are those of SciPy's SLSQP where it has the same ending.
_ENDINGS = {
    Status.SUCCESS: (0, "Optimization terminated successfully"),
    Status.INFEASIBLE: (4, "The problem is infeasible near this point: {conflict} cannot be met within the bounds"),
    Status.STALLED: (
        8,
        "No step improves this point, which is not shown to be a solution. Check `jac`; if the functions are "
        "noisy, set the option `noise`",
    ),
    Status.MAX_ITERATIONS: (9, "Iteration limit reached"),
    Status.UNBOUNDED: (10, "The problem seems unbounded: the cost falls as x grows. Add bounds or constraints"),
    Status.NOT_FINITE: (11, "{fault}. Move the start, or add bounds that keep x where the functions are defined"),
    Status.TIME_LIMIT: (12, "Time limit reached"),
    Status.STOPPED: (99, "`callback` raised `StopIteration`."),
}


def slsqp(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Callable[..., Any] | bool | str | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    tol: float | None = None,
    ftol: float | None = None,
    maxiter: int = 100,
    maxls: int = 20,
    eps: ArrayLike | None = None,
    finite_diff_rel_step: ArrayLike | None = None,
    noise: float = 0.0,
    time_limit: float | None = None,
    variant: str = "kraft",
    disp: bool = False,
    iprint: int = 1,
    **unknown: Any,
) -> OptimizeResult:
    """Minimise by sequential quadratic programming; use as ``minimize(fun, x0, method=dynowrap.slsqp)``.

    Parameters
    ----------
    fun, x0, args, jac, bounds, constraints, callback
        As for `scipy.optimize.minimize`. No function is evaluated outside the bounds.
    tol, ftol : float, default 1e-6
        Limit on each constraint's violation and on the decrease of the cost that is still to be had. It is relative
        for functions smaller than one. `ftol` takes precedence.
    maxiter, maxls : int
        The most iterations, and the most evaluations in one line search.
    eps, finite_diff_rel_step : array_like, optional
        Absolute or relative steps for differences.
    noise : float, default 0
        Relative error of the functions, such as an integrator's tolerance.
    time_limit : float, optional
        Seconds after which the best point so far is returned.
    variant : {"kraft", "schittkowski"}
        Kraft's SLSQP, or Schittkowski's augmented Lagrangian line search with a Goldfarb-Idnani subproblem.
    disp : bool
        Print a summary; with `iprint` >= 2, also each iteration.

    Returns
    -------
    OptimizeResult
        `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`, `njev`, `multipliers`, `maxcv` (the largest
        violation), `optimality` (the largest entry of the Lagrangian's gradient) and `conflicting` (indices into
        `constraints`, if infeasible). Without success, `x` is the best point found.
    """
    _warn_unused(unknown)
    method = VARIANTS.index(choice(variant, "variant", VARIANTS))
    tolerance = non_negative(ftol, "ftol") if ftol is not None else non_negative(1e-6 if tol is None else tol, "tol")
    maxiter, maxls = budget(maxiter, "maxiter"), budget(maxls, "maxls", least=1)
    noise = non_negative(noise, "noise")
    start = np.atleast_1d(finite_array(x0, "x0"))
    if start.ndim != 1 or not 1 <= len(start) <= MAX_UNKNOWNS:
        raise ValueError(f"`x0` must be a vector of 1 to {MAX_UNKNOWNS} numbers; got shape {start.shape}.")
    lower, upper = read_bounds(bounds, len(start))
    start = start.clip(lower, upper)
    steps = _steps(eps, "eps", len(start)), _steps(finite_diff_rel_step, "finite_diff_rel_step", len(start))
    blocks = [_cost(fun, jac, args), *read_constraints(constraints, len(start))]
    watch = Watch(seconds(time_limit))
    observe = scipy_observer(callback, verbose=bool(disp) and iprint >= 2)

    with np.errstate(all="ignore"):
        program = Program(blocks, start, observe)
        check_size("unknowns times constraints", len(start) * (len(program.sources) - 1), MAX_JACOBIAN_ENTRIES)
        outcome = _core.sqp_minimize(
            id(program), start, lower, upper, steps[0], steps[1], jac in ("3-point", "cs"), program.differenced,
            program.n_equalities, method, tolerance, noise, maxiter, maxls, *watch.arguments(),
        )  # fmt: skip
    result = _result(program, outcome)
    if disp and iprint >= 1:
        print(
            f"{result.message} (status {result.status})\n    cost {result.fun}, violation {result.maxcv:.3g}, after "
            f"{result.nit} iterations, {result.nfev} function and {result.njev} gradient evaluations"
        )
    return result


def _warn_unused(options: dict[str, Any]) -> None:
    for name in ("hess", "hessp"):
        if options.pop(name, None) is not None:
            warnings.warn(f"`slsqp` does not use Hessian information ({name}).", RuntimeWarning, stacklevel=4)
    options.pop("workers", None)  # SciPy's option changes no result; differences are serial here.
    if options:
        warnings.warn(f"Unknown solver options: {', '.join(options)}", OptimizeWarning, stacklevel=4)


def _steps(steps: ArrayLike | None, name: str, size: int) -> Vector:
    if steps is None:
        return np.zeros(size)
    values = finite_array(steps, name)
    if values.shape not in ((), (1,), (size,)) or not (values > 0).all():
        raise ValueError(f"`{name}` must be 1 or {size} positive numbers; got {steps!r}.")
    return np.broadcast_to(values, size)


def _cost(fun: Callable[..., Any], jac: Any, args: Any) -> Block:
    if not callable(fun):
        raise TypeError(f"`fun` must be callable; got {fun!r}.")
    args = args if isinstance(args, tuple) else (args,)
    if jac is not True:
        return Block("fun", fun, jac if callable(jac) else None, args, size=1)
    latest = [None]

    def value(x: Vector) -> Any:
        cost, latest[0] = fun(x, *args)
        return cost

    # The core asks for gradients only at the point that it evaluated last.
    return Block("fun", value, lambda x: latest[0], size=1)


def scipy_observer(callback: Callable[..., Any] | None, *, verbose: bool) -> Callable[[int, float, Vector], bool]:
    """`observe(iteration, cost, x)`, which calls `callback` as SciPy would and says whether to stop."""
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable; got {callback!r}.")
    try:
        wants_result = callback is not None and set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False

    def observe(iteration: int, cost: float, x: Vector) -> bool:
        if verbose:
            print(f"{iteration:5d} {cost:22.14e}")
        try:
            if callback is not None and wants_result:
                callback(intermediate_result=OptimizeResult(x=x, fun=cost, nit=iteration))
            elif callback is not None:
                callback(x)
        except StopIteration:
            return True
        return False

    return observe


def _result(program: Program, outcome: tuple[Any, ...]) -> OptimizeResult:
    status, x, cost, gradient, multipliers, conflicting, violation, stationarity, iterations, gradients = outcome
    if status == Status.TOO_LARGE:
        raise MemoryError(f"{len(x)} unknowns with {len(multipliers) - 1} constraints are too many for a dense SQP.")
    culprits = np.unique(program.owners[conflicting != 0]).tolist()
    fault = "A function or its gradient is not finite at this point or at every step from it"
    if program.faults:
        fault = f"`{program.faults[0]}` is not finite at the start"
    code, message = _ENDINGS[Status(status)]
    return OptimizeResult(
        x=x,
        fun=cost,
        jac=gradient,
        success=status == Status.SUCCESS,
        status=code,
        message=message.format(conflict=" and ".join(program.blocks[k].name for k in culprits), fault=fault),
        nit=iterations,
        nfev=program.blocks[0].calls,
        njev=gradients,
        multipliers=multipliers[1:],
        maxcv=violation,
        optimality=stationarity,
        conflicting=[k - 1 for k in culprits],
    )
