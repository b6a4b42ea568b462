"""An array's entry at a variable index."""

import math
from typing import Any

import numpy as np

from dynowrap._trace.elementary import Scalar, lookup, select
from dynowrap._trace.symbol import Symbol, as_numpy, is_condition, is_live


def is_variable(index: Any) -> bool:
    """Whether it holds a variable number, and otherwise only integers and slices."""
    if type(index) is not tuple:
        return is_live(index) and not is_condition(index)
    others = [part for part in index if not is_variable(part)]
    return len(others) < len(index) and all(isinstance(part, (int, np.integer, slice)) for part in others)


def entries_at(array: Any, index: Any) -> Any:
    """`array[index]`, as a symbol or a plain array of them. NaN stands for the IndexError outside the array."""
    parts = index if type(index) is tuple else (index,)
    found = np.asarray(array, dtype=object)[tuple(slice(None) if is_live(part) else part for part in parts)]
    kept = [part for part in parts if is_live(part) or type(part) is slice]
    for axis, part in reversed(list(enumerate(kept))):
        if is_live(part):
            rows = np.moveaxis(found, axis, -1)
            entries = [_entry(row, part) for row in rows.reshape(-1, rows.shape[-1]).tolist()]
            found = np.array(entries, dtype=object).reshape(rows.shape[:-1])
    return found[()]


def _entry(row: list[Scalar], index: Symbol) -> Scalar:
    index.tape.guarded, size = True, len(row)
    if not any(map(is_live, row)):
        return lookup(index, np.arange(-size, size + 1.0), np.array([math.nan, *row, *row, math.nan], dtype=float))
    result: Scalar = math.nan
    for k, entry in enumerate(row):
        result = select((index == k) | (index == k - size), entry, result)
    return as_numpy(result)
