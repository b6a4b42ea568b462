"""A Fortran stepper as Python owns it."""

import warnings
from threading import Lock
from typing import Any

import numpy as np

from dynowrap import _core
from dynowrap._base.failures import outside_stacklevel
from dynowrap._base.status import Status
from dynowrap._scipy.ivp.equations import Equations
from dynowrap._scipy.ivp.options import Control, Method
from dynowrap._trace.model import Vector

MAX_DENSE_EQUATIONS = 10_000

_FAILURES = {
    Status.NOT_FINITE: (
        "`fun` gives NaN or infinity at t = {t:.9g}, or just past it however short the step. "
        "The solution leaves the function's domain there, or grows without bound."
    ),
    Status.INTEGRATION_FAILED: (
        "Required step size is less than spacing between numbers at t = {t:.9g}. "
        "The solution may be singular there; if not, loosen `rtol` or `atol`."
    ),
    Status.HIGH_INDEX: (
        "The equations do not determine the algebraic unknowns at t = {t:.9g}: their index is higher than 1, or one "
        "is redundant. Differentiate the constraints until each algebraic unknown appears in them."
    ),
    Status.INCONSISTENT: (
        "No consistent initial values were found at t = {t:.9g}. "
        "Check that the equations have a solution there, and give closer guesses in `y0` and `yp0`."
    ),
}
_CRAWLING = (
    "The system is stiff from t = {t:.9g}, but VODE must go on by Adams's method, in very short steps: BDF's dense "
    f"matrix takes {MAX_DENSE_EQUATIONS} equations at most, and there are {{n}}. `legacy.dvode` takes a banded one."
)
_SHORTEST_STEP = 4 * np.finfo(float).eps  # Relative to t, as in stepper.f90.


class Stepper:
    """`start` once, then `step`. `failure` says why either ended early, and is None otherwise."""

    _handle = 0

    def __init__(
        self, equations: Equations, control: Control, method: Method, max_order: int, iteration: int = 0
    ) -> None:
        self._equations = equations  # Fortran holds only its address.
        self._free = _core.ivp_free  # Still there when the interpreter shuts down.
        self._busy = Lock()
        self._max_step, self._warned = control.max_step, False
        self.n, self.t, self.y = equations.n, 0.0, np.zeros(equations.n)
        self._degree = self.nfev = self.njev = self.nlu = 0
        self.failure: str | None = None
        self._handle, status = _core.ivp_new(
            id(equations), equations.implicit, equations.has_jacobian, method, iteration, max_order,
            control.rtol, control.atol, control.first_step, control.max_step,
        )  # fmt: skip
        self._judge(status)

    def __del__(self) -> None:
        if self._handle:
            self._free(self._handle)

    def __reduce__(self) -> str:
        raise TypeError("An integrator in progress holds Fortran memory, so it cannot be copied or pickled.")

    def start(self, t: float, y: Vector, slope: Vector | None = None) -> None:
        self.t, self._degree, self.failure = t, 0, None
        self.y, status = self._run(_core.ivp_start, t, y, np.zeros(self.n) if slope is None else slope)
        self._judge(status)

    def step(self, t_stop: float) -> None:
        if self.failure is None:
            outcome = self._run(_core.ivp_step, t_stop, self.n)
            self.t, self.y, self._degree, self.nfev, self.njev, self.nlu, too_large_for_bdf, status = outcome
            if too_large_for_bdf and not self._warned:
                self._warned = True
                warnings.warn(_CRAWLING.format(t=self.t, n=self.n), RuntimeWarning, stacklevel=outside_stacklevel())
            self._judge(status)

    def polynomial(self) -> tuple[Vector, float]:
        """z and h of the last step, within which y is the sum of z[:, j] * ((time - t) / h) ** j."""
        return _core.ivp_polynomial(self._handle, self.n, self._degree)

    def initial_slope(self) -> Vector:
        return _core.ivp_initial_slope(self._handle, self.n)

    def _run(self, entry: Any, *arguments: Any) -> Any:
        if not self._busy.acquire(blocking=False):
            raise RuntimeError("This integrator is in the middle of a step; use another for a nested integration.")
        try:
            self._equations.error = None
            return entry(self._handle, *arguments)
        finally:
            self._busy.release()

    def _judge(self, status: int) -> None:
        if status == Status.SUCCESS:
            return
        error, self._equations.error = self._equations.error, None
        if status == Status.NOT_FINITE and error is not None:
            raise error
        if status == Status.TOO_LARGE:
            raise MemoryError(
                f"No room to integrate {self.n} equations; Newton iteration takes {MAX_DENSE_EQUATIONS} at most."
            )
        self.failure = _FAILURES[Status(status)].format(t=self.t)
        if status == Status.INTEGRATION_FAILED and self._max_step < _SHORTEST_STEP * abs(self.t):
            self.failure = f"`max_step`={self._max_step:g} is below the spacing between numbers at t = {self.t:.9g}."
