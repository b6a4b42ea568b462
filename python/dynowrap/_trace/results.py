"""What a user's function may return, and which of its exceptions only mean "not at this point"."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynowrap._trace.symbol import NUMBERS, Symbol

FLOAT = np.dtype(np.float64)
# How the ValueErrors of `math` and SciPy begin when an argument is out of range.
_DOMAIN_MESSAGES = (
    "math domain error", "expected a nonnegative input", "expected a positive input", "expected a number",
    "expected a finite input", "expected argument value", "cannot convert float NaN",
    "array must not contain infs or NaNs", "A value (", "One of the requested xi is out of bounds",
)  # fmt: skip


class MissingResult(TypeError):
    """A function returned None."""


def is_domain_error(error: BaseException) -> bool:
    if isinstance(error, (ArithmeticError, np.linalg.LinAlgError)):
        return True
    return type(error) is ValueError and str(error).startswith(_DOMAIN_MESSAGES)


def entries(result: Any, name: str, n_out: int | None) -> list[Any]:
    """The numbers and symbols in a number, a vector, or a matrix of one row or column."""
    if isinstance(result, (list, tuple)):
        found = list(result[0] if len(result) == 1 and np.ndim(result[0]) == 1 else result)
    elif type(result) is Symbol or isinstance(result, NUMBERS):
        found = [result]
    else:
        array = np.asarray(result)
        if array.ndim > 1 and array.size != max(array.shape):
            raise ValueError(f"`{name}` must return a number or a 1-D sequence; got shape {array.shape}.")
        found = array.ravel().tolist()
    for index, entry in enumerate(found):
        if type(entry) is not Symbol and type(entry) is not float:
            found[index] = _real(entry, name, result)
    if n_out is not None and len(found) != n_out:
        raise ValueError(
            f"`{name}` must return {n_out} value{'s' * (n_out != 1)}; got {len(found)}, "
            f"shape ({len(found)},): {reprlib.repr(found)}."
        )
    return found


def _real(entry: Any, name: str, result: Any) -> Any:
    if isinstance(entry, (np.ndarray, list, tuple)):
        inner = np.asarray(entry, dtype=object)
        if inner.size != 1:
            raise ValueError(
                f"`{name}` must return a number or a 1-D sequence; got an entry of shape {inner.shape} "
                f"in {reprlib.repr(result)}."
            )
        entry = inner.item()
    if type(entry) is Symbol:
        return entry
    if isinstance(entry, NUMBERS):
        return float(entry)
    if isinstance(result, Mapping):
        raise TypeError(
            f"`{name}` must return real numbers; got a dict. Only `dynamics` and a jump may return one, and only if "
            "`x0` is a dict with the same keys."
        )
    if result is None:
        raise MissingResult(f"`{name}` returned None. Is a `return` missing?")
    kind = "the complex value " if isinstance(entry, (complex, np.complexfloating)) else ""
    where = "" if entry is result else f" in {reprlib.repr(result)}"
    raise TypeError(f"`{name}` must return real numbers; got {kind}{reprlib.repr(entry)}{where}.")


def checked(result: Any, name: str, n_out: int | None) -> NDArray[np.float64]:
    """`result` as a new vector of floats."""
    if hasattr(result, "filled"):
        result = result.astype(float).filled(np.nan)
    try:
        values = np.array(result, ndmin=1)
    except ValueError:
        pass  # Ragged: `entries` mends or explains it.
    else:
        if values.dtype is FLOAT and values.ndim == 1 and n_out in (None, len(values)):
            return values
    return np.array([float(entry) for entry in entries(result, name, n_out)])
