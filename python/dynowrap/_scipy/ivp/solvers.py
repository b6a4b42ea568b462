"""VODE and DDASSL as methods of `scipy.integrate.solve_ivp`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import DenseOutput, OdeSolver

from dynowrap import _core
from dynowrap._base.checks import choice
from dynowrap._scipy.ivp.equations import Equations
from dynowrap._scipy.ivp.options import Control, Method, order_limit, step_control, warn_extraneous
from dynowrap._scipy.ivp.stepper import MAX_DENSE_EQUATIONS, Stepper
from dynowrap._trace.model import Vector

MAX_ADAMS_ORDER, MAX_BDF_ORDER = 12, 5
_FAMILIES = {"auto": Method.VODE, "adams": Method.ADAMS, "bdf": Method.BDF}
_ITERATIONS = ("auto", "functional", "newton")  # As vode.f90 numbers them.


class StepPolynomial(DenseOutput):
    """The dense output of one step. If `y_old` is twice the system's size, the slopes follow the values.

    It meets `y_old` exactly: SciPy's search for an event fails if the sign of a condition there differs by rounding.
    """

    def __init__(self, t_old: float, y_old: Vector, stepper: Stepper) -> None:
        super().__init__(t_old, stepper.t)
        self._z, self._h = stepper.polynomial()
        self._y_old = y_old

    def _call_impl(self, t: Vector) -> Vector:
        times = np.append(t, self.t_old).astype(np.float64)
        values, slopes = _core.ivp_interpolate(self._z, self._h, times - self.t)
        if len(self._y_old) > len(values):
            values = np.vstack([values, slopes])
        weight = (times[:-1] - self.t) / (self.t_old - self.t)
        y_old = self._y_old[:, None]
        values = np.where(weight == 1, y_old, values[:, :-1] + weight * (y_old - values[:, -1:]))
        return values if t.ndim else values[:, 0]


class FortranSolver(OdeSolver):
    """SciPy's side of a `Stepper`."""

    y: Vector
    _stepper: Stepper

    def _launch(
        self, fun: Callable[..., Any], jac: Any, control: Control, method: Method, max_order: int, iteration: int = 0
    ) -> None:
        single = (lambda t, y: fun(t, y[:, None])) if self.vectorized else fun
        equations = Equations(single, jac, self.n)
        if self.n:
            self._stepper = Stepper(equations, control, method, max_order, iteration)
            self._stepper.start(self.t, self.y)

    def _step_impl(self) -> tuple[bool, str | None]:
        stepper = self._stepper
        stepper.step(self.t_bound)
        self.nfev, self.njev, self.nlu = stepper.nfev, stepper.njev, stepper.nlu
        if stepper.failure is None:
            self._y_old = self.y
            self.t, self.y = stepper.t, stepper.y
        return stepper.failure is None, stepper.failure

    def _dense_output_impl(self) -> DenseOutput:
        return StepPolynomial(self.t_old, self._y_old, self._stepper)


def refuse_large(n: int) -> None:
    if n > MAX_DENSE_EQUATIONS:
        raise ValueError(
            f"The Newton matrix is dense, so `y0` may have {MAX_DENSE_EQUATIONS} entries at most; got {n}."
        )


class VODE(FortranSolver):
    """Variable-order, variable-coefficient Adams and BDF methods, for ``solve_ivp(method=VODE)``.

    Parameters
    ----------
    fun, t0, y0, t_bound, vectorized
        As for `scipy.integrate.OdeSolver`. The system is real.
    max_step, first_step : float, optional
        The longest step, and the first.
    rtol, atol : float or array_like, default 1e-3 and 1e-6
        The local error is kept below ``atol + rtol * abs(y)``. Of an array `rtol`, the least entry counts.
    jac : callable, array_like or sparse matrix, optional
        ``jac(t, y)``, or a constant. By default it is found by differences.
    family : {"auto", "adams", "bdf"}, default "auto"
        "auto" starts with Adams and uses BDF while the system is stiff.
    iteration : {"auto", "functional", "newton"}, default "auto"
        How the corrector is solved; "auto" is functional for Adams and Newton for BDF.
    max_order : int, optional
        At most 12 for Adams and 5 for BDF, which are the defaults.
    """

    def __init__(
        self,
        fun: Callable[..., ArrayLike],
        t0: float,
        y0: ArrayLike,
        t_bound: float,
        max_step: float = np.inf,
        rtol: ArrayLike = 1e-3,
        atol: ArrayLike = 1e-6,
        jac: Any = None,
        vectorized: bool = False,
        first_step: float | None = None,
        *,
        family: str = "auto",
        iteration: str = "auto",
        max_order: int | None = None,
        **extraneous: Any,
    ) -> None:
        warn_extraneous(extraneous)
        super().__init__(fun, t0, y0, t_bound, vectorized)
        method = _FAMILIES[choice(family, "family", _FAMILIES)]
        corrector = _ITERATIONS.index(choice(iteration, "iteration", _ITERATIONS))
        order = order_limit(max_order, MAX_BDF_ORDER if method == Method.BDF else MAX_ADAMS_ORDER)
        control = step_control(self.n, t0, t_bound, rtol, atol, first_step, max_step)
        if iteration == "newton" or (iteration == "auto" and family == "bdf"):
            refuse_large(self.n)
        self._launch(fun, jac, control, method, order, corrector)


class DDASSL(FortranSolver):
    """Variable-order, fixed-leading-coefficient BDF, for ``solve_ivp(method=DDASSL)``.

    For an implicit or differential-algebraic system, use `solve_dae`.

    Parameters
    ----------
    fun, t0, y0, t_bound, max_step, rtol, atol, jac, vectorized, first_step
        As for `VODE`.
    max_order : int, default 5
        From 1 to 5.
    """

    def __init__(
        self,
        fun: Callable[..., ArrayLike],
        t0: float,
        y0: ArrayLike,
        t_bound: float,
        max_step: float = np.inf,
        rtol: ArrayLike = 1e-3,
        atol: ArrayLike = 1e-6,
        jac: Any = None,
        vectorized: bool = False,
        first_step: float | None = None,
        *,
        max_order: int | None = None,
        **extraneous: Any,
    ) -> None:
        warn_extraneous(extraneous)
        super().__init__(fun, t0, y0, t_bound, vectorized)
        refuse_large(self.n)
        control = step_control(self.n, t0, t_bound, rtol, atol, first_step, max_step)
        self._launch(fun, jac, control, Method.DDASSL, order_limit(max_order, MAX_BDF_ORDER))
