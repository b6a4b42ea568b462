"""Persson's IPF1."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.optimize import OptimizeResult

from dynowrap import _core
from dynowrap._base import limits
from dynowrap._base.arrays import finite_array, finite_vector
from dynowrap._base.checks import count, finite, non_negative, positive
from dynowrap._base.options import budget
from dynowrap._base.status import Status
from dynowrap._trace.function import Function, warn_untraced
from dynowrap._trace.model import Model, Vector
from dynowrap.legacy import _supplied

_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # Of each step: where the controls are unknown.
_MESSAGES = {
    **_supplied.INTERRUPTIONS,
    Status.SUCCESS: "P is minimised at the penalty {penalty:g}, where the defect is {defect:.3g}.",
    Status.INFEASIBLE: "The defect is still {defect:.3g} at the last penalty, above `eps2`; add larger `penalties`.",
    Status.UNBOUNDED: "P falls without limit at the penalty {penalty:g}; start `penalties` higher, or check the costs.",
    Status.NOT_FINITE: "A function gave NaN or infinity, at the guess or at every step; try other guesses `u` and `x`.",
    Status.STALLED: "No step lowers P at the penalty {penalty:g}; raise `eps1`, or check the derivatives.",
}


def ipf1(
    f: Callable[..., Any],
    running: Callable[..., Any] | None,
    final: Callable[..., Any] | None,
    x0: ArrayLike,
    *,
    ncont: int,
    tf: float,
    t0: float = 0.0,
    steps: int = 500,
    penalties: ArrayLike = (1, 10, 100, 1000),
    eps1: ArrayLike | None = None,
    eps2: float | None = None,
    u: ArrayLike = 0.0,
    x: ArrayLike | None = None,
    step: float = 0.1,
    f_jac: Callable[..., Any] | None = None,
    running_jac: Callable[..., Any] | None = None,
    final_jac: Callable[..., Any] | None = None,
    max_iterations: int = 100_000,
    time_limit: float | None = None,
    callback: Callable[[int, float], Any] | None = None,
    compile: bool = True,
) -> OptimizeResult:
    """Minimise P = J + C D over x' and u for rising penalties C, where D is the integral of |f - x'|^2.

    Parameters
    ----------
    f, running, final : callable
        `f(t, x, u)` is x'. J is `final(x)` at `tf` plus the integral of `running(t, x, u)`; either may be None.
    x0 : array_like, shape (n,)
    ncont : int
        The number of controls.
    tf, t0 : float
    steps : int
        Equal steps of the time grid.
    penalties : array_like
        The values of C, in order. Each starts from the minimum for the one before.
    eps1 : float or array_like, optional
        A minimisation ends when the integral of the squared gradient is at most this; one for all, or one for each.
        By default 1e-6, and less in proportion if both that integral and P are below 1 at the guess.
    eps2 : float, optional
        The sequence ends when D is at most this, and fails if it never is. By default every penalty is used.
    u, x : array_like
        Guesses, which broadcast to (steps + 1, ncont) and (steps + 1, n). By default u and x' are zero.
    step : float
        The first trial step of the line search.
    f_jac, running_jac, final_jac : callable, optional
        With the arguments of their functions, they return (f_x, f_u), (L_x, L_u) and F_x. Without them, derivatives
        come from tracing, or from differences if that fails or `compile` is False.
    max_iterations : int
        Over all penalties.
    time_limit : float, optional
        In seconds.
    callback : callable, optional
        `callback(iteration, P)` returns True to stop.

    Returns
    -------
    OptimizeResult
        `fun` is P, `defect` is D and `cost` is J, at the last `penalty`; `t`, `x` and `u` are on the grid. `history`
        has a row (C, P, D, iterations) for each penalty. Also `success`, `status`, `message`, `nit` and `nfev`.
    """
    given = dict(locals())
    _supplied.require_callables(running=running, final=final, f_jac=f_jac, running_jac=running_jac, final_jac=final_jac)
    start, ncont = finite_vector(x0, "x0"), count(ncont, "ncont")
    t = _grid(t0, tf, steps, len(start) + ncont)
    weights, tolerances = _schedule(penalties, 1e-6 if eps1 is None else eps1)
    enough = 0.0 if eps2 is None else non_negative(eps2, "eps2")
    step, most = positive(step, "step"), budget(max_iterations, "max_iterations")
    controls, states = _on_grid(u, "u", t, ncont), _on_grid(start if x is None else x, "x", t, len(start))
    watch = _supplied.watch_for(callback, time_limit)

    functions = _functions((f, running, final), (f_jac, running_jac, final_jac), (t[0], start, controls[0]), compile)
    warn_untraced(_supplied.needing_traces(functions))
    models = _models(functions, len(start), ncont)
    points = (t[:-1, None] + np.diff(t)[:, None] * _GAUSS_POINTS).ravel()
    handles = [model.handle if model else 0 for model in models]
    states, controls, history, rounds, evaluations, ending = _core.ipf1_published(
        handles[0], handles[1], handles[2], handles[3], handles[4], handles[5], start, t, states.T,
        _resampled(t, controls, points).T, weights, tolerances, eps1 is None, enough, step, most, *watch.arguments(),
    )  # fmt: skip
    status, history = Status(ending), history.T[:rounds]
    if not rounds:
        raise MemoryError(f"There is no memory for {len(t) - 1:,} steps; use fewer.")
    penalty, value, defect, _ = history[-1].tolist()
    if _supplied.hides_exception(status, functions):
        return ipf1(**{**given, "compile": False})
    return OptimizeResult(
        success=status == Status.SUCCESS,
        status=status,
        message=_MESSAGES[status].format(penalty=penalty, defect=defect),
        fun=value,
        defect=defect,
        cost=value - penalty * defect,
        penalty=penalty,
        t=t,
        x=states.T,
        u=_resampled(points, controls.T, t),
        history=history,
        nit=int(history[:, 3].sum()),
        nfev=evaluations,
    )


def _grid(t0: Any, tf: Any, steps: Any, width: int) -> Vector:
    steps = count(steps, "steps", least=1)
    limits.check_size("steps", steps, limits.MAX_INTERVALS)
    limits.check_size("values on the grid", 2 * steps * width, limits.MAX_GRID_VALUES)
    t = np.linspace(finite(t0, "t0"), finite(tf, "tf"), steps + 1)
    if not np.all(np.diff(t) > 16 * np.spacing(np.abs(t).max())):
        raise ValueError(f"`tf` must lie after `t0`, with room for {steps} steps; got t0={t0} and tf={tf}.")
    return t


def _schedule(penalties: ArrayLike, eps1: ArrayLike) -> tuple[Vector, Vector]:
    weights, tolerances = finite_vector(penalties, "penalties"), finite_vector(eps1, "eps1")
    if weights.min() <= 0 or np.any(np.diff(weights) < 0):
        raise ValueError(f"`penalties` must be positive and rising; got {weights.tolist()}.")
    if tolerances.min() <= 0 or len(tolerances) not in (1, len(weights)):
        raise ValueError(f"`eps1` must be 1 or {len(weights)} positive numbers; got {tolerances.tolist()}.")
    return weights, np.broadcast_to(tolerances, len(weights))


def _on_grid(guess: ArrayLike, name: str, t: Vector, width: int) -> Vector:
    values = finite_array(guess, name)
    try:
        return np.broadcast_to(values[:, None] if width == 1 and values.ndim == 1 else values, (len(t), width))
    except ValueError:
        raise ValueError(f"`{name}` must broadcast to shape {(len(t), width)}; got shape {values.shape}.") from None


def _resampled(times: Vector, values: Vector, wanted: Vector) -> Vector:
    return CubicSpline(times, values)(wanted) if values.size else np.empty((len(wanted), 0))


def _functions(given: Any, jacobians: Any, point: tuple[float, Vector, Vector], compile: bool) -> list[Function | None]:
    """The dynamics and both costs as functions of (t, x, u), each followed by its Jacobian."""
    (f, running, final), (f_jac, running_jac, final_jac) = given, jacobians
    n, m = len(point[1]), len(point[2])
    functions = []
    for name, function, jacobian, rows, widths in (
        ("f", f, f_jac, n, (n, m)),
        ("running", running, running_jac, 1, (n, m)),
        ("final", final and (lambda t, x, u: final(x)), final_jac and (lambda t, x, u: final_jac(x)), 1, (n,)),
    ):
        absent = function is None and name != "f"
        wrapped = None if absent else Function(function, name=name, arguments=point, n_out=rows, compile=compile)
        functions += _supplied.with_jacobian(wrapped, jacobian, point, widths, compile)
    return functions


def _models(functions: list[Function | None], n: int, m: int) -> list[Model | None]:
    by_state = [False] + [True] * n
    return [
        *_supplied.models_of(functions[:2], by_state + [True] * m),
        *_supplied.models_of(functions[2:4], by_state + [True] * m),
        *_supplied.models_of(functions[4:], by_state + [False] * m),
    ]
