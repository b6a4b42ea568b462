"""A user's right-hand side or residual, and its Jacobian, as the checked callable that Fortran calls."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import issparse

from dynowrap._trace.model import Vector
from dynowrap._trace.results import checked, is_domain_error

_VALUE = 0


class Equations:
    """`fun(t, y)`, or `fun(t, y, yp)` if `implicit`. `jac` is a like function, a constant or None.

    An arithmetic or domain error becomes NaN, so that the step is shortened. `error` keeps the last one, for the
    stepper to raise if that does not help.
    """

    def __init__(self, fun: Callable[..., Any], jac: Any, n: int, *, implicit: bool = False) -> None:
        if not callable(fun):
            raise TypeError(f"`fun` must be callable; got {reprlib.repr(fun)}.")
        self.n, self.implicit, self.has_jacobian = n, implicit, jac is not None
        self.error: Exception | None = None
        self._fun, self._jac = fun, jac
        self._constant = None if jac is None or callable(jac) else self._columns(jac)

    def __call__(self, request: int, point: Vector) -> Vector:
        if request != _VALUE and self._constant is not None:
            return self._constant
        n = self.n
        t = float(point[0])
        arguments = (t, point[1 : n + 1], point[n + 1 :]) if self.implicit else (t, point[1:])
        try:
            result = (self._fun if request == _VALUE else self._jac)(*arguments)
        except Exception as error:
            if not is_domain_error(error):
                raise
            self.error = error
            return np.full(n if request == _VALUE else (1 + self.implicit) * n * n, np.nan)
        return checked(result, "fun", n) if request == _VALUE else self._columns(result)

    def _columns(self, jacobian: Any) -> Vector:
        if not self.implicit:
            return self._matrix(jacobian)
        if not isinstance(jacobian, (tuple, list)) or len(jacobian) != 2:
            raise TypeError(f"`jac` must give the pair (dF/dy, dF/dyp); got {reprlib.repr(jacobian)}.")
        return np.concatenate([self._matrix(part) for part in jacobian])

    def _matrix(self, matrix: Any) -> Vector:
        if matrix is None:
            raise TypeError("`jac` returned None. Is a `return` missing?")
        values = np.asarray(matrix.toarray() if issparse(matrix) else matrix)
        if values.shape != (self.n, self.n) and not values.size == self.n == 1:
            raise ValueError(f"`jac` must give a matrix of shape {(self.n, self.n)}; got shape {values.shape}.")
        return checked(values.ravel(order="F"), "jac", None)
