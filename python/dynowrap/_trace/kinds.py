"""What a symbol would be in a plain call: a truth value or a number, and Python's or NumPy's.

It matters because `True + True` is 2 in Python and `True` in NumPy, `~True` is -2 or `False`, and the two round and
divide by zero differently. A kind is a set of bits, such that the kind of `a + b` is the union of theirs.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

EITHER = 1  # NumPy's on some branches and Python's on others. It counts for nothing beside NUMPY.
NUMPY = 2
NUMBER = 4  # Not a truth value.
ORIGIN = EITHER | NUMPY

TRUTHS = (bool, np.bool_)


def kind_of_plain(value: Any) -> int:
    return NUMPY * isinstance(value, (np.generic, np.ndarray)) | NUMBER * (not isinstance(value, TRUTHS))


def one_of(a: int, b: int) -> int:
    """The kind of a value that has one of two kinds."""
    return (a | b) & NUMBER | a & b & NUMPY | EITHER * bool((a | b) & ORIGIN)


def truth_table(function: Callable[..., Any], kinds: list[int], *, trusted: bool) -> list[Any] | None:
    """The plain results on truth values of these kinds, from all false to all true; None if no tape can give them.

    Kinds are not `trusted` where a value may have passed unseen through an array, which converts it.
    """
    tables = []
    for types in product(*[_possible_types(kind, trusted) for kind in kinds]):
        try:
            tables.append([function(*values) for values in product(*[(cast(0), cast(1)) for cast in types])])
        except (TypeError, ArithmeticError):
            if not tables:
                return None  # The plain function went another way, as `np.diff` does for a mask.
    if tables and isinstance(tables[0][0], np.float16):
        return None  # As `np.exp(True)` is, and so is arithmetic on it.
    first = np.array(tables[:1], dtype=float)
    if tables and all(np.array_equal(first, np.array([other], dtype=float), equal_nan=True) for other in tables[1:]):
        return tables[0]
    return None


def _possible_types(kind: int, trusted: bool) -> list[type]:
    types: list[type] = [np.bool_] if kind & NUMPY else [bool, np.bool_] if kind & EITHER or not trusted else [bool]
    return types if trusted else [*types, np.float64]
