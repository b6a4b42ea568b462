"""Python's arguments in the shapes of the guide. Fortran checks their values, as it does for Fortran 77 callers."""

import operator
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynowrap._base.arrays import real_array
from dynowrap._trace.model import Vector

PRINT_LEVEL, UNIT, INTERPOLATION, OPTIMISED, SUPPLIED = 3, 4, 6, 7, 16
LARGEST = 2**31 - 1


class Sizes(NamedTuple):
    nsta: int
    ncont: int
    npar: int
    ntime: int
    ncst: int
    ncste: int

    def split(self, unknowns: Vector) -> tuple[Vector, Vector, Vector]:
        """t, u and p from the order that Fortran has them in."""
        t, u, p = np.split(unknowns, [self.ntime, self.ntime * (1 + self.ncont)])
        return t, u.reshape(self.ntime, self.ncont).T, p


def whole(value: Any, name: str) -> int:
    """An integer that Fortran can hold. 3.0 will do, since `np.zeros(16)` is a natural start for `info`."""
    if isinstance(value, (float, np.floating)) and float(value).is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer; got {reprlib.repr(value)}.") from None
    if abs(number) > LARGEST:
        raise ValueError(f"`{name}` is beyond the limit of {LARGEST}; got {number}.")
    return number


def room(size: Any, name: str) -> int:
    return LARGEST if size is None else whole(size, name)


def reals(value: Any, name: str, most_axes: int) -> Vector:
    array = real_array(value, name)
    if array.ndim > most_axes:
        raise ValueError(f"`{name}` must have at most {most_axes} axes; got shape {array.shape}.")
    return array


def vector(value: ArrayLike | None, name: str) -> Vector:
    return np.empty(0) if value is None else np.atleast_1d(reals(value, name, 1))


def controls(value: ArrayLike | None, ntime: int) -> Vector:
    u = reals([] if value is None else value, "u", 2)
    if u.size == 0:
        return np.empty((0, ntime))
    if u.ndim == 0:
        return np.full((1, ntime), u)
    if u.shape == (ntime,) or (u.ndim == 1 and ntime == 1):
        return u.reshape(-1, ntime)
    if u.shape[1:] != (ntime,):
        raise ValueError(f"`u` must have shape (ncont, ntime), and `t` makes ntime {ntime}; got shape {u.shape}.")
    return u


def bound(value: ArrayLike | None, name: str, shape: tuple[int, ...], default: float) -> Vector:
    """Flat, in Fortran's order. For the controls, a vector has one bound for each control."""
    array = reals(default if value is None else value, name, len(shape))
    if 0 in shape:
        return np.empty(0)
    try:
        per_control = len(shape) == 2 and array.ndim == 1 and shape[0] > 1
        return np.broadcast_to(array[:, None] if per_control else array, shape).ravel("F")
    except ValueError:
        raise ValueError(f"`{name}` must be a number or have shape {shape}; got shape {array.shape}.") from None


def dependences(ista: ArrayLike | None, ncst: int) -> NDArray[np.int32]:
    entries = [1] * (ncst + 1) if ista is None else [whole(entry, "ista") for entry in vector(ista, "ista")]
    if len(entries) != ncst + 1:
        raise ValueError(f"`ista` must have ncst + 1 = {ncst + 1} entries, the cost's first; got {len(entries)}.")
    return np.array(entries, dtype=np.int32)


def _numbered(entries: Mapping[int, Any], name: str, length: int) -> list[Any]:
    for key in entries:
        if key not in range(1, length + 1):
            raise ValueError(f"The keys of `{name}` are the guide's numbers, 1 to {length}; got {key!r}.")
    return [entries.get(key, 0) for key in range(1, length + 1)]


def options(info: Any) -> tuple[list[int], Any]:
    """The sixteen entries, and the stream that a dict may have in place of a unit."""
    stream = None
    if isinstance(info, Mapping):
        info = dict(info)
        if hasattr(info.get(UNIT), "write"):
            stream = info.pop(UNIT)
        # A dict asks for a default by leaving the key out, so its 0 can mean option 0.
        info.update({key: -1 for key in (PRINT_LEVEL, INTERPOLATION) if key in info and whole(info[key], "info") == 0})
        entries = _numbered(info, "info", 16)
    else:
        entries = vector(info, "info").tolist()
    if len(entries) > 16:
        raise ValueError(f"`info` has 16 entries; got {len(entries)}.")
    return [whole(entry, f"info({i})") for i, entry in enumerate(entries + [0] * (16 - len(entries)), 1)], stream


def tolerances(rw: Any) -> Vector:
    """rw(1..5). Any more are the workspace of an earlier call, and are not read."""
    given = vector(_numbered(rw, "rw", 5) if isinstance(rw, Mapping) else rw, "rw")[:5]
    return np.concatenate([given, np.zeros(5 - len(given))])
