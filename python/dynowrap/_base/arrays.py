"""Checks of the arguments that the stand-alone solvers have in common."""

from typing import Any

import numpy as np

from dynowrap._base.checks import count, finite, real, show
from dynowrap._trace.model import Vector


def real_array(values: Any, name: str) -> Vector:
    """A new array of floats."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO" or (array.dtype == object and None in array):
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must hold real numbers, in rows of equal length; got {show(values)}.") from None


def finite_array(values: Any, name: str) -> Vector:
    array = real_array(values, name)
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite; got {show(array.tolist())}.")
    return array


def non_negative(value: Any, name: str) -> float:
    number = finite(value, name)
    if number < 0:
        raise ValueError(f"`{name}` must not be negative; got {number}.")
    return number


def budget(value: Any, name: str, least: int = 0) -> int:
    """A limit on a count, cut to what a Fortran integer holds. SciPy's users write it as 1e3, too."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return min(count(value, name, least), 2**31 - 2)


def seconds(time_limit: Any) -> float | None:
    if time_limit is not None and real(time_limit, "time_limit") <= 0:
        raise ValueError(f"`time_limit` must be positive; got {time_limit}.")
    return None if time_limit is None else float(time_limit)


def finite_vector(values: Any, name: str) -> Vector:
    vector = np.atleast_1d(finite_array(values, name))
    if vector.ndim != 1 or not len(vector):
        raise ValueError(f"`{name}` must be a vector of at least one number; got shape {vector.shape}.")
    return vector
