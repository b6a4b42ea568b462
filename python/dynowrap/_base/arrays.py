"""Checks of arguments that are arrays."""

from typing import Any

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._base.checks import show
from dynowrap._base.labels import numbers_of


def real_array(values: Any, name: str) -> Array:
    """A new array of floats, with NaN for masked entries."""
    try:
        if (array := np.asarray(values)).dtype == object and any(entry is None for entry in array.flat):
            raise TypeError
        return numbers_of(values)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must hold real numbers, in rows of equal length; got {show(values)}.") from None


def finite_array(values: Any, name: str) -> Array:
    array = real_array(values, name)
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite; got {show(array.tolist())}.")
    return array


def finite_vector(values: Any, name: str) -> Array:
    vector = np.atleast_1d(finite_array(values, name))
    if vector.ndim != 1 or not len(vector):
        raise ValueError(f"`{name}` must be a vector of at least one number; got shape {vector.shape}.")
    return vector
