"""Implicit differential-algebraic equations, with `solve_ivp` as the driver."""

import reprlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeResult

from dynowrap._base.arrays import finite_array, real_array
from dynowrap._scipy.ivp.equations import Equations
from dynowrap._scipy.ivp.options import Method, order_limit, step_control
from dynowrap._scipy.ivp.solvers import MAX_BDF_ORDER, FortranSolver, refuse_large
from dynowrap._scipy.ivp.stepper import Stepper
from dynowrap._trace.model import Vector


def solve_dae(
    fun: Callable[..., ArrayLike],
    t_span: Sequence[float],
    y0: ArrayLike,
    yp0: ArrayLike | None = None,
    *,
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: Callable[..., float] | Sequence[Callable[..., float]] | None = None,
    args: Sequence[Any] = (),
    jac: Any = None,
    rtol: ArrayLike = 1e-3,
    atol: ArrayLike = 1e-6,
    first_step: float | None = None,
    max_step: float = np.inf,
    max_order: int | None = None,
) -> OptimizeResult:
    """Integrate ``fun(t, y, yp) = 0``, of index 1 at most, by DDASSL.

    Parameters
    ----------
    fun : callable
        ``fun(t, y, yp, *args)`` returns the n residuals.
    t_span : pair of floats
        The start and the end, in either order.
    y0, yp0 : array_like, shape (n,)
        Entries of `y0` whose slope appears in `fun` are kept. The others, and all of `yp0` (zeros by default), are
        guesses from which consistent values are found.
    t_eval, dense_output, args, rtol, atol, first_step, max_step
        As for `scipy.integrate.solve_ivp`.
    events : callable or sequence of callables, optional
        ``event(t, y, yp, *args)``, with the attributes `terminal` and `direction` of `solve_ivp`.
    jac : callable or pair of matrices, optional
        ``jac(t, y, yp, *args)`` returns ``(dF/dy, dF/dyp)``. By default they are found by differences.
    max_order : int, default 5
        From 1 to 5.

    Returns
    -------
    scipy.optimize.OptimizeResult
        The fields of `solve_ivp`'s result, and the slopes beside the values: `yp`, `yp_events` and `sol_yp`.
    """
    if np.shape(t_span) != (2,):
        raise ValueError(f"`t_span` must be a start and an end; got {reprlib.repr(t_span)}.")
    t0, tf = real_array(t_span, "t_span").tolist()
    y = _initial(y0, "y0", None)
    n = len(y)
    slope = np.zeros(n) if yp0 is None else _initial(yp0, "yp0", n)
    refuse_large(n)
    if not isinstance(args, (tuple, list)):
        raise TypeError(f"`args` must be a tuple; got {reprlib.repr(args)}. For one argument, write `(value,)`.")
    equations = Equations(_bind(fun, args), _bind(jac, args), n, implicit=True)
    control = step_control(n, t0, tf, rtol, atol, first_step, max_step)
    stepper = Stepper(equations, control, Method.DDASSL, order_limit(max_order, MAX_BDF_ORDER))
    conditions = None if events is None else [_on_stacked(event, args, n) for event in _listed(events)]
    stacked = _start(stepper, t0, tf, y, slope)
    result = solve_ivp(None, (t0, tf), stacked, _StackedSolver, t_eval, dense_output, conditions, stepper=stepper)
    if stepper.failure is not None:
        result.update(status=-1, success=False, message=stepper.failure)
    return _unstack(result, n)


class _StackedSolver(FortranSolver):
    """Shows `solve_ivp` the values and the slopes as one state."""

    def __init__(self, fun: None, t0: float, y0: Vector, t_bound: float, vectorized: bool, stepper: Stepper) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized)
        self._stepper = stepper

    def _step_impl(self) -> tuple[bool, str | None]:
        success, message = super()._step_impl()
        if success:
            z, h = self._stepper.polynomial()
            self.y = np.concatenate([self.y, z[:, 1] / h])
        return success, message


def _start(stepper: Stepper, t0: float, tf: float, y: Vector, slope: Vector) -> Vector:
    """Consistent values and slopes. Only a step reveals the algebraic slopes, so one is taken and taken back."""
    stepper.start(t0, y, slope)
    if stepper.failure is not None:
        return np.concatenate([y, slope])
    y = stepper.y
    stepper.step(tf)
    stepper.start(t0, y, stepper.initial_slope())
    return np.concatenate([stepper.y, stepper.initial_slope()])


def _unstack(result: OptimizeResult, n: int) -> OptimizeResult:
    stacked, solution, at_events = np.reshape(result.y, (2 * n, -1)), result.sol, result.y_events
    result.update(t=np.asarray(result.t), y=stacked[:n], yp=stacked[n:], sol_yp=None, yp_events=None)
    if solution is not None:
        result.update(sol=partial(_rows, solution, slice(n)), sol_yp=partial(_rows, solution, slice(n, None)))
    if at_events is not None:
        at_events = [states.reshape(-1, 2 * n) for states in at_events]
        result.update(y_events=[s[:, :n] for s in at_events], yp_events=[s[:, n:] for s in at_events])
    return result


def _rows(solution: Callable[[ArrayLike], Vector], rows: slice, t: ArrayLike) -> Vector:
    return solution(t)[rows]


def _initial(value: ArrayLike, name: str, n: int | None) -> Vector:
    array = finite_array(value, name)
    if array.ndim != 1 or not array.size or n not in (None, array.size):
        wanted = "be 1-dimensional and not empty" if n is None else f"have the shape of `y0`, ({n},)"
        raise ValueError(f"`{name}` must {wanted}; got shape {array.shape}.")
    return array


def _bind(function: Any, args: Sequence[Any]) -> Any:
    return (lambda t, y, yp: function(t, y, yp, *args)) if args and callable(function) else function


def _listed(events: Any) -> list[Callable[..., float]]:
    listed = list(events) if isinstance(events, (list, tuple)) else [events]
    if not all(map(callable, listed)):
        raise TypeError(f"`events` must be a function or a list of functions; got {reprlib.repr(events)}.")
    return listed


def _on_stacked(event: Callable[..., float], args: Sequence[Any], n: int) -> Callable[[float, Vector], float]:
    def condition(t: float, stacked: Vector) -> float:
        return event(t, stacked[:n].copy(), stacked[n:].copy(), *args)

    vars(condition).update({name: getattr(event, name) for name in ("terminal", "direction") if hasattr(event, name)})
    return condition
