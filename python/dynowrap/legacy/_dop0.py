"""Bryson's DOP0."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dynowrap import _core
from dynowrap._base import limits
from dynowrap._base.arrays import finite_array, finite_vector
from dynowrap._base.checks import finite, non_negative
from dynowrap._base.failures import surface_exception
from dynowrap._base.options import budget
from dynowrap._base.status import Status
from dynowrap._trace.function import Function, warn_untraced
from dynowrap.legacy import _supplied

MAX_ITERATIONS = 10_000_000  # The history has a row for each.

_MESSAGES = {
    **_supplied.INTERRUPTIONS,
    Status.SUCCESS: "The change of the controls is within `tol`.",
    Status.NOT_FINITE: "A function gave NaN or infinity, at the guess or at every step; try a smaller `k`.",
    Status.STALLED: "The steps came to rest at a point worse than an earlier one; try a smaller `k`.",
}


def dop0(
    step: Callable[..., Any],
    phi: Callable[..., Any],
    x0: ArrayLike,
    u: ArrayLike,
    *,
    k: float,
    tol: float,
    max_iterations: int = 1000,
    step_jac: Callable[..., Any] | None = None,
    phi_jac: Callable[..., Any] | None = None,
    time_limit: float | None = None,
    callback: Callable[[int, float], Any] | None = None,
    compile: bool = True,
) -> OptimizeResult:
    """Optimise `phi(x[N])` subject to `x[i + 1] = step(i, x[i], u[i])` by gradient steps of a fixed factor.

    Parameters
    ----------
    step, phi : callable
    x0 : array_like, shape (n,)
    u : array_like, shape (N, m), or (N,) for one control
        The guess.
    k : float
        Each iteration changes u by -k times the gradient: positive to minimise, negative to maximise.
    tol : float
        The iteration ends when the root mean square of that change, over the N steps, is at most this.
    max_iterations : int
    step_jac, phi_jac : callable, optional
        With the arguments of their functions, they return (f_x, f_u) and phi_x. Without them, derivatives come from
        tracing, or from differences if that fails or `compile` is False.
    time_limit : float, optional
        In seconds.
    callback : callable, optional
        `callback(iteration, phi)` returns True to stop.

    Returns
    -------
    OptimizeResult
        `u` (N, m) with its states `x` (N + 1, n), `fun` and `costate0`, the gradient of phi by `x0`; without success,
        the best point met. `history` has a row (phi, change) for each of the `nit` iterations, from iteration 0.
        Also `success`, `status` and `message`.
    """
    given = dict(locals())
    _supplied.require_callables(step=step, step_jac=step_jac, phi_jac=phi_jac)
    start, guess = finite_vector(x0, "x0"), finite_array(u, "u")
    if guess.ndim not in (1, 2) or not guess.size:
        raise ValueError(f"`u` must have shape (N, m) with at least one step and control; got shape {guess.shape}.")
    guess = guess.reshape(len(guess), -1)
    (steps, m), n = guess.shape, len(start)
    limits.check_size("values on the grid", steps * (n + m), limits.MAX_GRID_VALUES)
    factor, tolerance = finite(k, "k"), non_negative(tol, "tol")
    if k == 0:
        raise ValueError("`k` must be positive to minimise or negative to maximise; got 0.")
    most = min(budget(max_iterations, "max_iterations"), MAX_ITERATIONS)
    watch = _supplied.watch_for(callback, time_limit)

    point = 0.0, start, guess[0]
    stepping = Function(_with_integer(step), name="step", arguments=point, n_out=n, compile=compile)
    ending = Function(phi, name="phi", arguments=[start], n_out=1, compile=compile)
    functions = _supplied.with_jacobian(stepping, step_jac and _with_integer(step_jac), point, (n, m), compile)
    functions += _supplied.with_jacobian(ending, phi_jac, [start], (n,), compile)
    warn_untraced(_supplied.needing_traces(functions))
    models = _supplied.models_of(functions[:2], [False] + [True] * (n + m))
    models += _supplied.models_of(functions[2:], [True] * n)
    step_model, step_jacobian, phi_model, phi_jacobian = (model.handle if model else 0 for model in models)
    controls, states, costate0, value, history, iterations, code = _core.dop0_solve(
        step_model, step_jacobian, phi_model, phi_jacobian, start, guess.T, factor, tolerance, most, *watch.arguments()
    )
    status, history = Status(code), history.T[:iterations].copy()
    surface_exception(status, functions, lambda: dop0(**{**given, "compile": False}))
    message = _MESSAGES[status]
    if status == Status.MAX_ITERATIONS and np.any(k * np.diff(history[-3:, 0]) > 0):
        message = "The limit on iterations was reached, and the steps overshoot; try a smaller `k`."
    return OptimizeResult(
        success=status == Status.SUCCESS,
        status=status,
        message=message,
        fun=value,
        u=controls.T,
        x=states.T,
        costate0=costate0,
        history=history,
        nit=len(history),
    )


def _with_integer(function: Callable[..., Any]) -> Callable[..., Any]:
    """The core counts steps in floats, with which a user could not index."""
    return lambda i, x, u: function(math.floor(i), x, u)
