"""TPSEEK and PRSEEK: initial states and parameters of a dynamic system, over Gill's fixed steps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dynowrap import _core
from dynowrap._base.arrays import finite_vector
from dynowrap._base.checks import count, finite, flag
from dynowrap._base.failures import surface_exception
from dynowrap._base.limits import MAX_GRID_VALUES, MAX_INTERVALS, MAX_PARAMETERS, MAX_STATES, check_size
from dynowrap._base.watch import Watch
from dynowrap._engines.seek import MAX_SENSITIVITIES, MAX_UNKNOWNS, Ranges, input_ranges, ranged, sensitivities
from dynowrap._scipy.sqp.statement import read_bounds
from dynowrap._trace.function import Function, warn_untraced
from dynowrap._trace.model import Model, Vector
from dynowrap.legacy._seek.common import Run, Settings, result_of, settings_of, watch_of


class Layout(NamedTuple):
    """A problem without its functions, which take t, x and p. The unknowns are the last `nfree` states, then p."""

    x0: Vector
    p: Vector
    nfree: int
    t0: float
    tf: float
    steps: int
    integral: bool  # PRSEEK's trapezoidal index, rather than TPSEEK's at `tf`.

    @property
    def unknowns(self) -> int:
        return self.nfree + len(self.p)

    @property
    def inputs(self) -> Vector:
        return np.concatenate([[self.t0], self.x0, self.p])

    @property
    def varies(self) -> list[bool]:
        return [False] + [True] * (len(self.x0) + len(self.p))


def check_sizes(states: int, unknowns: int, steps: int) -> None:
    check_size("states", states, MAX_STATES)
    check_size("unknowns", unknowns, MAX_UNKNOWNS)
    check_size("steps", steps, MAX_INTERVALS)
    check_size("values in the response", states * steps, MAX_GRID_VALUES)
    check_size("sensitivity equations", sensitivities(states, unknowns), MAX_SENSITIVITIES)


def tpseek(
    f: Callable[..., Any],
    index: Callable[..., Any],
    x0: ArrayLike,
    *,
    nfree: int,
    tf: float,
    steps: int,
    t0: float = 0.0,
    bounds: Any = None,
    gtol: float = 1e-8,
    estimate: float = 0.0,
    maxiter: int | None = None,
    maxfev: int | None = None,
    time_limit: float | None = None,
    callback: Callable[..., Any] | None = None,
    compile: bool = True,
) -> OptimizeResult:
    """Find the initial state that minimises an index of the final one, as in a two-point boundary value problem.

    Parameters
    ----------
    f : callable
        ``f(t, x)``, the derivative of the state.
    index : callable
        ``index(t, x)`` at `tf`, usually the sum of the squared boundary residuals.
    x0 : array_like
        The initial state; its last `nfree` entries are guesses.
    nfree : int
    tf, steps, t0
        The horizon, and the number of equal steps of Gill's method. `tf` may lie before `t0`.
    bounds : optional
        `scipy.optimize.Bounds`, or a (lower, upper) pair for each unknown.
    gtol, estimate, maxiter, maxfev, time_limit, callback, compile
        As for `seek`.

    Returns
    -------
    OptimizeResult
        The fields of `seek`, where `x` holds the unknowns; `x0`, the whole initial state; and `t` (steps + 1) and
        `response` (steps + 1, n). `success` means a minimum of the index: see `fun` for whether it is zero.
    """
    layout = _layout(x0, (), nfree, t0, tf, steps, integral=False)
    settings = settings_of(layout.unknowns, gtol, estimate, maxiter, maxfev)
    return _solve(f, index, layout, bounds, settings, callback, time_limit, compile)


def prseek(
    f: Callable[..., Any],
    integrand: Callable[..., Any],
    x0: ArrayLike,
    p: ArrayLike,
    *,
    nfree: int = 0,
    tf: float,
    steps: int,
    t0: float = 0.0,
    bounds: Any = None,
    gtol: float = 1e-8,
    estimate: float = 0.0,
    maxiter: int | None = None,
    maxfev: int | None = None,
    time_limit: float | None = None,
    callback: Callable[..., Any] | None = None,
    compile: bool = True,
) -> OptimizeResult:
    """Find the parameters and initial states that minimise an integral of the response.

    Parameters
    ----------
    f : callable
        ``f(t, x, p)``, the derivative of the state.
    integrand : callable
        ``integrand(t, x, p)``, summed by the trapezoidal rule on the step points.
    x0 : array_like
        The initial state; its last `nfree` entries are guesses.
    p : array_like
        Guesses of the parameters; it may be empty.
    nfree : int, default 0
    tf, steps, t0
        The horizon, and the number of equal steps of Gill's method.
    bounds : optional
        `scipy.optimize.Bounds`, or a (lower, upper) pair for each unknown: the free initial states, then p.
    gtol, estimate, maxiter, maxfev, time_limit, callback, compile
        As for `seek`.

    Returns
    -------
    OptimizeResult
        The fields of `tpseek`, and `p`.
    """
    layout = _layout(x0, p, nfree, t0, tf, steps, integral=True)
    settings = settings_of(layout.unknowns, gtol, estimate, maxiter, maxfev)
    return _solve(f, integrand, layout, bounds, settings, callback, time_limit, compile)


def _layout(x0: Any, p: Any, nfree: Any, t0: Any, tf: Any, steps: Any, *, integral: bool) -> Layout:
    span = finite(t0, "t0"), finite(tf, "tf")
    parameters = finite_vector(p, "p") if np.size(p) else np.empty(0)
    layout = Layout(
        finite_vector(x0, "x0"), parameters, count(nfree, "nfree"), *span, count(steps, "steps", 1), integral
    )
    if layout.nfree > len(layout.x0):
        raise ValueError(f"`nfree` cannot exceed the {len(layout.x0)} entries of `x0`; got {nfree}.")
    if layout.unknowns == 0:
        raise ValueError(f"There is no unknown: `nfree` is 0{' and `p` is empty' * integral}.")
    if layout.tf == layout.t0 or (integral and layout.tf < layout.t0):
        raise ValueError(f"`tf` must {'lie after' if integral else 'differ from'} `t0`={t0}; got {tf}.")
    check_size("parameters", len(layout.p), MAX_PARAMETERS)
    check_sizes(len(layout.x0), layout.unknowns, layout.steps)
    return layout


def _solve(
    f: Any, term: Any, layout: Layout, bounds: Any, settings: Settings, callback: Any, time_limit: Any, compile: Any
) -> OptimizeResult:
    n, m = len(layout.x0), layout.unknowns
    point = layout.inputs
    lower, upper = np.full(len(point), -np.inf), np.full(len(point), np.inf)
    lower[-m:], upper[-m:] = box = read_bounds(bounds, m)
    point = point.clip(lower, upper)
    lower[: 1 + n], upper[: 1 + n] = -np.inf, np.inf  # Only the start of a state is bounded.
    x = np.empty(m)
    watch = watch_of(x, callback, time_limit)
    arguments = [point[1 : 1 + n], point[1 + n :]][: 1 + layout.integral]
    name, t = ("integrand", layout.t0) if layout.integral else ("index", layout.tf)

    def attempt(trace: bool) -> tuple[OptimizeResult, Sequence[Function | None]]:
        x[:] = point[-m:]
        dynamics = Function(f, name="f", arguments=[layout.t0, *arguments], n_out=n, compile=trace)
        functions = dynamics, Function(term, name=name, arguments=[t, *arguments], n_out=1, compile=trace)
        warn_untraced(functions, stacklevel=4)
        ranges = input_ranges(point, lower, upper, dynamics)
        models = [ranged(function.model(layout.varies), ranges) for function in functions]
        result = minimise(models, layout, x, Ranges(box[0], box[1], ranges.typical[-m:]), settings, watch)
        return result, functions

    result, functions = attempt(flag(compile, "compile"))
    surface_exception(result.status, functions, lambda: attempt(False))
    return result


def minimise(
    models: list[Model], layout: Layout, x: Vector, ranges: Ranges, settings: Settings, watch: Watch
) -> OptimizeResult:
    """`models` are the dynamics and the index's term."""
    n, given = len(layout.x0), layout.inputs[1:]
    arguments = (*ranges, *settings, *watch.arguments())
    results = _core.seek_fixed_steps(
        models[0].handle, models[1].handle, layout.integral, layout.t0, layout.tf, layout.steps, layout.x0, layout.p, x,
        *arguments,
    )  # fmt: skip
    outcome, response = Run(*results[:-1]), results[-1]
    given[-len(x) :] = x
    found = {"x0": given[:n], "p": given[n:]} if layout.integral else {"x0": given}
    times = np.linspace(layout.t0, layout.tf, layout.steps + 1)
    return result_of(outcome, ", or take more steps", **found, x=x.copy(), t=times, response=response.T)
