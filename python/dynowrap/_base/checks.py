"""Checks of single arguments, whose errors name the argument and the value."""

import math
import operator
import reprlib
from collections.abc import Callable, Collection, Iterable
from types import FunctionType
from typing import Any

import numpy as np

ModelFunction = Callable[..., Any]
show = reprlib.repr
_VARARGS = 4  # `inspect.CO_VARARGS`, without the import time of that module.


class Frozen:
    """Refuses assignment. Constructors fill `__dict__` in one call, at a fraction of a frozen dataclass's cost."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable; make a new one to change `{name}`.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={show(value)}' for key, value in vars(self).items())})"


def real(value: Any, name: str) -> float:
    """`value` as a float that may be infinite but is not NaN."""
    if not isinstance(value, (float, int)):
        if not hasattr(value, "__float__") or np.ndim(value) or np.asarray(value).dtype.kind not in "biufO":
            raise TypeError(f"`{name}` must be a real number; got {show(value)}.")
        if hasattr(value, "filled") and value.mask:
            raise ValueError(f"`{name}` must be a number; got a masked entry.")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"`{name}` is too large for a float.") from None
    if number != number:
        raise ValueError(f"`{name}` must be a number; got nan.")
    return number


def finite(value: Any, name: str) -> float:
    number = real(value, name)
    if math.isinf(number):
        raise ValueError(f"`{name}` must be finite; got {number}.")
    return number


def positive(value: Any, name: str) -> float:
    number = finite(value, name)
    if number <= 0:
        raise ValueError(f"`{name}` must be positive; got {number}.")
    return number


def non_negative(value: Any, name: str) -> float:
    number = finite(value, name)
    if number < 0:
        raise ValueError(f"`{name}` must not be negative; got {number}.")
    return number


def count(value: Any, name: str, least: int = 0) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or (type(value) is not int and np.ndim(value)):
        raise TypeError(f"`{name}` must be an integer; got {show(value)}.")
    number = operator.index(value)
    if number < least:
        raise ValueError(f"`{name}` must be at least {least}; got {number}.")
    return number


def flag(value: Any, name: str) -> bool:
    if value is True or value is False:
        return value
    if isinstance(value, (int, np.integer, np.bool_)) and value in (0, 1):
        return bool(value)
    raise TypeError(f"`{name}` must be True or False; got {show(value)}.")


def choice(value: Any, name: str, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {list(allowed)}; got {show(value)}.")
    return value


def require_callable(value: Any, name: str, *, optional: bool = False) -> None:
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"`{name}` must be callable; got {show(value)}.")


def function(value: Any, name: str, arguments: Collection[str] = "txup") -> ModelFunction:
    """`value` if it can be called with these arguments, as far as a plain function's code tells."""
    if not callable(value):
        raise TypeError(f"`{name}` must be a function of ({', '.join(arguments)}); got {show(value)}.")
    if type(value) is FunctionType and (code := value.__code__).co_argcount != len(arguments):
        required = code.co_argcount - len(value.__defaults__ or ())
        if required > len(arguments) or (code.co_argcount < len(arguments) and not code.co_flags & _VARARGS):
            takes = ", ".join(code.co_varnames[: code.co_argcount])
            raise TypeError(f"`{name}` must be a function of ({', '.join(arguments)}); got one of ({takes}).")
    return value


def is_sequence(value: Any) -> bool:
    """Whether `value` holds entries in an order; text, sets and 0-d arrays do not."""
    if isinstance(value, (list, tuple)):
        return True
    if isinstance(value, (float, int, str, bytes, set, frozenset, dict)):
        return False
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0


def bounds(lower: Any, upper: Any, owner: str) -> tuple[float, float]:
    """A pair of bounds with room between them; None is no bound."""
    low = -math.inf if lower is None else real(lower, "lower")
    high = math.inf if upper is None else real(upper, "upper")
    if low > high:
        raise ValueError(f"The bounds of {owner} are crossed: lower={low} is above upper={high}.")
    if low == math.inf or high == -math.inf:
        raise ValueError(f"No finite value lies within the bounds of {owner}: lower={low}, upper={high}.")
    return low, high
