"""Data that carry more than their numbers: names, row labels, masks and time zones. None of that may be dropped.

Series, DataFrames and arrays with coordinates are known by their attributes, so that no such library is imported.
"""

from collections.abc import Mapping, Sequence
from datetime import UTC, date, timedelta
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynowrap._base.basis import Array
from dynowrap._base.checks import show

_PLAIN = (list, tuple, float, int, dict, type(None))
_BY_POSITION = "To go by position, pass a plain array, as from `.to_numpy()`."


def _axis(values: Any, axis: int) -> NDArray[Any] | None:
    """The labels along the first axis (0) or the last (-1)."""
    if type(values) in _PLAIN:
        return None
    if fields := getattr(getattr(values, "dtype", None), "names", None):
        return np.array(fields) if axis else None
    if hasattr(values, "coords") and isinstance(dims := getattr(values, "dims", None), tuple):
        return np.asarray(values.coords[dims[axis]]) if dims and dims[axis] in values.coords else None
    if axis and hasattr(values, "columns"):
        return np.asarray(values.columns)
    return np.asarray(values.index) if hasattr(values, "iloc") else None


def _names(labels: NDArray[Any] | None) -> tuple[str, ...] | None:
    names = () if labels is None or labels.dtype.kind not in "OUT" else tuple(labels.tolist())
    return names if names and all(isinstance(name, str) for name in names) else None


def names_of(values: Any, name: str) -> tuple[str, ...] | None:
    """The names of a vector's entries or of a table's columns, if it has any."""
    if (labels := _axis(values, -1)) is None and _axis(values, 0) is None:
        return None
    if names := _names(labels):
        return names
    if labels is not None and labels.dtype.kind in "iu":
        numbers = labels.tolist()
        if numbers != sorted(numbers) == list(range(len(numbers))):
            raise ValueError(f"`{name}` is numbered out of order, {show(numbers)}. Sort it. {_BY_POSITION}")
    if labels is not None and any(isinstance(label, (str, tuple)) for label in labels.tolist()):
        raise ValueError(f"The labels of `{name}` must be all strings, or none; got {show(labels.tolist())}.")
    if not hasattr(values, "iloc") and _names(_axis(values, 0)):
        raise ValueError(f"`{name}` has names along its first axis, where the times belong. Transpose it.")
    return None


class Labelled(dict[Any, Any]):
    """The entries or columns of labelled data. Unlike a dict's keys, their labels may be of no concern to a problem."""


def as_dict(values: Any, name: str) -> Any:
    """Data with names as `Labelled`; anything else as it is."""
    if isinstance(values, tuple) and hasattr(values, "_fields"):
        return Labelled(zip(values._fields, values, strict=True))
    names = None if isinstance(values, Mapping) else names_of(values, name)
    if names is None:
        return values
    if len(set(names)) < len(names):
        raise ValueError(f"A label occurs twice in `{name}`: {show(names)}.")
    array = np.asanyarray(values)
    return Labelled(zip(names, [array[key] for key in names] if array.dtype.names else array.T, strict=True))


def by_name(values: Any, name: str, names: Sequence[str]) -> Any:
    """Labelled data as a dict, to be matched to `names`; anything else as it is.

    If the problem only numbers its entries, as "x[0]" and so on, other labels leave just the order to go by.
    """
    labelled = as_dict(values, name)
    if type(labelled) is not Labelled or set(labelled) & set(names):
        return labelled
    if not all(known.endswith(f"[{i}]") for i, known in enumerate(names)):
        return labelled
    columns = tuple(labelled.values())
    return np.column_stack(columns) if np.ndim(columns[0]) else columns


def without_names(values: Any, name: str) -> Any:
    """`values`, for a place that has no names to match theirs to."""
    if (names := names_of(values, name)) and len(names) > 1:
        raise TypeError(f"`{name}` has the labels {show(names)}, but nothing here has names to match. {_BY_POSITION}")
    return values


def in_order(values: Any, name: str) -> Any:
    """`values`, which follow each other in time, unless their labels say otherwise."""
    rows = _axis(without_names(values, name), 0)
    if rows is not None and not _names(rows) and (np.diff(seconds(rows, name)) < 0).any():
        raise ValueError(f"The rows of `{name}` are not in the order of their labels. Sort them. {_BY_POSITION}")
    return values[values.columns[0]] if np.shape(getattr(values, "columns", ())) == (1,) else values


def check_same_rows(**columns: Any) -> None:
    """Refuse columns that would be paired by position against their row labels."""
    labelled = [(name, rows.tolist()) for name, column in columns.items() if (rows := _axis(column, 0)) is not None]
    for (name, rows), (other_name, other) in combinations(labelled, 2):
        if rows == other or len(rows) != len(other):
            continue
        shared = set(rows) & set(other)
        only_counted = list(range(len(rows))) in (rows, other)
        if shared and (set(rows) == set(other) or not only_counted):
            raise ValueError(f"The rows of `{name}` and `{other_name}` are labelled differently. {_BY_POSITION}")


def check_rows_follow(values: Any, name: str, grid: Array) -> None:
    """Refuse one row for each interval of `grid`, if its labels put it at other times."""
    rows = _axis(values, 0)
    if rows is None or len(rows) != len(grid) - 1 or len(rows) < 2 or _names(rows):
        return
    if rows.dtype.kind in "iu" and (np.diff(rows) == 1).all():
        return  # They only count.
    times, starts, slack = seconds(rows, name), grid[:-1], 1e-6 * np.diff(grid)
    if rows.dtype.kind not in "iuf":  # The problem's unit of time is unknown.
        times = starts[0] + (times - times[0]) * (starts[-1] - starts[0]) / (abs(times[-1] - times[0]) or 1.0)
    if not any((abs(times - at) <= slack).all() for at in (starts, (starts + grid[1:]) / 2, grid[1:])):
        raise ValueError(
            f"The rows of `{name}` are labelled {show(rows.tolist())}, but the intervals start at "
            f"{show(starts.tolist())}. For an input at times of its own, use a Signal. {_BY_POSITION}"
        )


def _unmasked(values: Any) -> tuple[NDArray[Any], Any]:
    """The plain array, and where its entries are masked or missing."""
    if type(values) in (list, tuple) and any(hasattr(entry, "filled") for entry in values):
        values = np.ma.stack(values)
    array = np.asarray(values)
    if hasattr(values, "filled"):
        return array, np.ma.getmaskarray(values)
    return array, np.asarray(values.isna()) if hasattr(values, "isna") and array.dtype == object else False


def numbers_of(values: Any) -> Array:
    """A new array of floats, with NaN for masked and missing entries. An error gives only the reason."""
    array, hidden = _unmasked(values)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"its type is {array.dtype}")
    if array.dtype == object and any(isinstance(entry, (date, np.datetime64, np.timedelta64)) for entry in array.flat):
        raise TypeError("it holds timestamps or durations")
    return np.array(array if hidden is False else np.where(hidden, np.nan, array), dtype=np.float64, order="C")


def seconds(times: Any, name: str) -> Any:
    """Timestamps as the seconds that have passed since the earliest, and durations as seconds; numbers as they are."""
    stamps, hidden = _unmasked(times)
    if np.any(hidden):
        raise ValueError(f"`{name}` must be finite; entry {int(np.argmax(hidden))} is masked or missing.")
    if stamps.dtype.kind in "mM" and stamps.size:
        return (stamps if stamps.dtype.kind == "m" else stamps - np.sort(stamps)[0]) / np.timedelta64(1, "s")
    if not (stamps.dtype == object and stamps.size and isinstance(stamps.flat[0], (date, timedelta))):
        return stamps
    # Python subtracts two times of one zone by their clocks, which jump with summer time.
    instants = [stamp.astimezone(UTC) if getattr(stamp, "tzinfo", None) else stamp for stamp in stamps]
    try:
        origin = timedelta(0) if isinstance(instants[0], timedelta) else min(instants)
        return np.array([(instant - origin).total_seconds() for instant in instants])
    except TypeError:
        raise TypeError(f"`{name}` mixes kinds of time, such as some with a zone and some without.") from None
