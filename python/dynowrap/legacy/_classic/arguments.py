"""Arguments by reference. Fortran trusts the stated lengths, so here they are held against the true ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynowrap._base import checks
from dynowrap._base.arrays import real_array
from dynowrap._base.basis import Array

_INTEGERS = np.iinfo(np.intc)


def _only_entry(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def integer(value: Any, name: str) -> int:
    number = checks.count(_only_entry(value), name, _INTEGERS.min)
    if number > _INTEGERS.max:
        raise ValueError(f"`{name}` must fit a Fortran integer; got {number}.")
    return number


def real(value: Any, name: str) -> float:
    """NaN passes, for the routine to refuse by its own code."""
    value = _only_entry(value)
    return value if isinstance(value, float) else checks.real(value, name)


def _check_length(array: NDArray[Any], name: str, least: int) -> None:
    if array.size < least:
        raise ValueError(f"`{name}` must have at least {least} entries; got {array.size}.")


def reals(values: Any, name: str, least: int) -> Array:
    """A flat copy, in Fortran's order, that is never empty."""
    array = real_array(values, name).ravel(order="F")
    _check_length(array, name, least)
    return array if array.size else np.zeros(1)


def changing_reals(values: Any, name: str, least: int) -> Array:
    """The same for an argument that `give_back` will write to."""
    if isinstance(values, np.ndarray) and values.dtype != np.float64:
        raise TypeError(f"`{name}` is written to, so it must be an array of float64; got one of {values.dtype}.")
    return reals(values, name, least)


def integers(values: Any, name: str, least: int) -> NDArray[np.intc]:
    array = np.asarray(values)
    if array.dtype not in (np.int32, np.int64) or array.ndim != 1 or not _is_writable(values):
        raise TypeError(f"`{name}` must be a writable vector of 32- or 64-bit integers; got {checks.show(values)}.")
    _check_length(array, name, least)
    return array.astype(np.int64).clip(_INTEGERS.min, _INTEGERS.max).astype(np.intc)


def work_array(work: Any, name: str, length: int, slots: int = 1) -> Array:
    """The array itself. One that lacks even the slots is sure to be refused, so a longer copy stands in."""
    if not (isinstance(work, np.ndarray) and work.dtype == np.float64 and work.ndim == 1 and work.flags.carray):
        raise TypeError(f"`{name}` must be a writable, contiguous vector of float64; got {checks.show(work)}.")
    _check_length(work, name, length)
    return work if len(work) >= slots else np.pad(work, (0, slots))


@contextmanager
def integer_work(work: Any, name: str, length: int, slots: int) -> Iterator[NDArray[np.intc]]:
    """A copy that no callback can reach. It goes back after an exception too, to match the real work array."""
    copy = np.pad(integers(work, name, length), (0, max(0, slots - len(work))))
    try:
        yield copy
    finally:
        give_back(work, copy)


def _is_writable(argument: Any) -> bool:
    return isinstance(argument, list) or (isinstance(argument, np.ndarray) and argument.flags.writeable)


def give_back(argument: Any, values: Any) -> None:
    """Write to a list or an array; a plain number can only be read from the result."""
    if not _is_writable(argument):
        return
    shaped = np.ravel(values)[: np.size(argument)].reshape(np.shape(argument), order="F")
    if isinstance(argument, list):
        argument[:] = shaped.tolist()
    else:
        argument[...] = shaped
