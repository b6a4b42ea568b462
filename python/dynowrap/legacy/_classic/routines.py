"""The user's subroutines, as the one callable that Fortran calls."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynowrap._base import checks
from dynowrap._base.arrays import real_array
from dynowrap._base.basis import Array
from dynowrap._trace.results import checked

_VALUES, _JACOBIAN, _MESSAGE = range(3)


class Listener:
    """Keeps what the Fortran 77 routine would print."""

    message: str | None = None

    def __call__(self, request: int, x: Array) -> Array | None:
        text = bytes(x.astype(np.uint8)).decode()
        self.message = f"{text[0].upper()}{text[1:]}."
        return None


class Routines(Listener):
    """A routine fills its output argument, or returns what belongs there."""

    def __init__(self, function: Callable[..., Any], jac: Any, neq: int, rpar: Any, ipar: Any) -> None:
        self.function, self._jac, self.neq, self.parameters = function, jac, neq, (rpar, ipar)

    def __call__(self, request: int, x: Array) -> Array | None:
        if request == _MESSAGE:
            return super().__call__(request, x)
        return (self.values if request == _VALUES else self.jacobian)(float(x[0]), x[1:])

    def values(self, t: float, x: Array) -> Array:
        raise NotImplementedError

    def jacobian(self, t: float, x: Array) -> Array:
        raise NotImplementedError

    def matrix(self, names: str, rows: int, arguments: Callable[[Array], tuple[Any, ...]]) -> Array:
        """Call `jac`, which is only now known to be more than a placeholder."""
        pd = np.zeros((rows, self.neq), order="F")
        result = checks.function(self._jac, "jac", names.split())(*arguments(pd), *self.parameters)
        if result is not None:
            given = real_array(result, "jac")
            if given.shape != pd.shape and not given.size == pd.size == 1:
                raise ValueError(f"`jac` must fill `pd` or return its shape, {pd.shape}; got shape {given.shape}.")
            pd = given
        return pd.ravel(order="F")


class VodeRoutines(Routines):
    def values(self, t: float, x: Array) -> Array:
        ydot = np.full(self.neq, np.nan)
        result = self.function(self.neq, t, x, ydot, *self.parameters)
        return ydot if result is None else checked(result, "f", self.neq)

    def jacobian(self, t: float, x: Array) -> Array:
        y, (ml, mu, rows) = x[: self.neq], map(int, x[self.neq :])
        return self.matrix("neq t y ml mu pd nrowpd rpar ipar", rows, lambda pd: (self.neq, t, y, ml, mu, pd, rows))


class DasslRoutines(Routines):
    def values(self, t: float, x: Array) -> Array:
        delta, ires = np.full(self.neq, np.nan), np.zeros(1, np.intc)
        result = self.function(t, x[: self.neq], x[self.neq :], delta, ires, *self.parameters)
        return np.append(delta if result is None else checked(result, "res", self.neq), ires)

    def jacobian(self, t: float, x: Array) -> Array:
        y, yprime, (cj, rows) = np.split(x, [self.neq, 2 * self.neq])
        return self.matrix("t y yprime pd cj rpar ipar", int(rows), lambda pd: (t, y, yprime, pd, float(cj)))
