"""The Fortran model, a vector function with derivatives, as Python owns it."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynowrap import _core
from dynowrap._base.status import Status
from dynowrap._trace.record import Record

Vector = NDArray[np.float64]


class Model:
    """A record or a callback behind `model_t`. It holds scratch space, so one thread uses it at a time.

    A callback is called as `callback(request, x)` on a fresh array and must check its own result.
    Derivatives by the inputs that `varies` leaves out are zero.
    """

    handle = 0

    def __init__(self, source: Record | Callable[[int, Vector], ArrayLike], varies: Sequence[bool], n_out: int) -> None:
        self.n_in, self.n_out = len(varies), n_out
        self._source = source  # Fortran holds only its address.
        self._free = _core.model_free  # Still there when the interpreter shuts down.
        mask = np.array(varies, dtype=np.int32)
        if isinstance(source, Record):
            if (source.n_in, len(source.outputs)) != (self.n_in, n_out):
                raise ValueError(f"The record does not map {self.n_in} inputs to {n_out} outputs.")
            self.handle, status = _core.model_from_record(source.code.T, source.constants, source.outputs, mask)
        else:
            self.handle, status = _core.model_from_callable(id(source), mask, n_out)
        if status != Status.SUCCESS:
            raise MemoryError(f"A model of {self.n_in} inputs and {n_out} outputs is too large to differentiate.")

    def __del__(self) -> None:
        if self.handle:
            self._free(self.handle)

    def __reduce__(self) -> str:
        raise TypeError("A Model holds Fortran memory; copy what it was made from instead.")

    def evaluate(self, x: ArrayLike) -> Vector:
        return _core.model_evaluate(self.handle, _sized(x, self.n_in), self.n_out)[0]

    def jacobian(self, x: ArrayLike) -> Vector:
        return _core.model_jacobian(self.handle, _sized(x, self.n_in), self.n_out)[0]

    def hessian(self, x: ArrayLike, weights: ArrayLike) -> Vector:
        return _core.model_hessian(self.handle, _sized(x, self.n_in), _sized(weights, self.n_out))[0]


def on_numbers(op: int, *operands: float) -> float:
    """What a tape computes for one operation."""
    size = len(operands)
    record = Record(size, np.array([[op, 0, 1, 2]], np.int32), np.empty(0), np.array([size], np.int32))
    return Model(record, [False] * size, 1).evaluate(operands).item()


def _sized(values: ArrayLike, size: int) -> Vector:
    array = np.asarray(values, np.float64)
    return array if array.shape == (size,) else array.reshape(size)
