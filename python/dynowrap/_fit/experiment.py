"""Measurements, and the conditions under which they were taken."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynowrap._base import checks, labels
from dynowrap._problem import Free
from dynowrap._trace.model import Vector
from dynowrap._trace.signal import Signal

Override = Sequence[float | Free | None] | Mapping[Any, float | Free] | ArrayLike | Free
Changes = tuple[float | Free | None, ...] | dict[str | int, float | Free | None]


class Experiment(checks.Frozen):
    """Measurements from one run of a system. Immutable.

    Parameters
    ----------
    t : array_like, shape (rows,)
        Times, in any order and with repeats. Timestamps become seconds since the earliest, and durations seconds.
    y : array_like, DataFrame or dict of columns, shape (rows, k) or (rows,)
        NaN or a mask marks a gap. Columns that have the names of states are matched to them by name.
    sigma : float or array_like, optional
        Standard deviations: one for all, one per column, or one per entry. Residuals are divided by them.
    x0, parameters : sequence or dict, optional
        What differs from the problem in this experiment: numbers, and `Free`s for unknowns of its own. A sequence has
        an entry for each of the problem's, with None for those that stay; a dict is keyed by name or position,
        a Series by name.
        `x0` may also be a function of p.
    inputs : sequence of Signal or float
        Measured inputs, which the model's functions receive as u.
    """

    t: Vector
    y: Vector
    sigma: Vector | None
    x0: Changes | Callable[..., Any] | None
    inputs: tuple[Signal | float, ...]
    parameters: Changes | None
    names: tuple[str, ...] | None

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(
        self,
        t: ArrayLike,
        y: ArrayLike | Mapping[str, ArrayLike],
        *,
        sigma: ArrayLike | None = None,
        x0: Override | Callable[..., Any] | None = None,
        inputs: Sequence[Signal | float] | Signal = (),
        parameters: Override | None = None,
    ) -> None:
        times = _times(t)
        values, names = _measurements(y, len(times))
        labels.check_same_rows(t=t, **_tables(y, "y"), **_tables(sigma, "sigma"))
        given: Any = labels.without_names(inputs, "inputs") if checks.is_sequence(inputs) else [inputs]
        vars(self).update(
            t=times,
            y=values,
            sigma=None if sigma is None else _sigma(sigma, values, names),
            x0=x0 if callable(x0) else _changes(x0, "x0"),
            inputs=tuple(_input(entry, i) for i, entry in enumerate(given)),
            parameters=_changes(parameters, "parameters"),
            names=names,
        )
        times.setflags(write=False)
        values.setflags(write=False)

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        *,
        time: str | int | None = None,
        columns: Sequence[str | int] | str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        time_format: str | None = None,
        time_unit: str = "s",
        origin: str | datetime | float | None = None,
        **conditions: Any,
    ) -> "Experiment":
        """Read a table of at most 50 MB. What could be read in two ways raises `ValueError`, with line and cause.

        Parameters
        ----------
        path : path-like
        time : str or int, optional
            The column of times, by name or position. By default the one named like a time, or else the first.
        columns : sequence of str or int, optional
            The measurements, in the order wanted. By default all others but text. Names ignore case and spaces.
        delimiter, decimal, encoding : str, optional
            Found from the file unless given.
        time_format : str, optional
            A `datetime.strptime` format, for timestamps that are ambiguous or unusual.
        time_unit : {"s", "ms", "min", "h", "d"}, default "s"
            The unit that timestamps are converted to.
        origin : str, datetime or float, optional
            The entry that stands for t = 0. By default the earliest of timestamps, and 0 of numbers.
        **conditions
            `sigma`, `x0`, `inputs` and `parameters`, as for `Experiment`.
        """
        from dynowrap._io.table.reader import Dialect, read_table

        chosen: Any = columns if columns is None or checks.is_sequence(columns) else [columns]
        dialect = Dialect(delimiter, decimal, encoding, time_format, time_unit, origin)
        t, y, names = read_table(path, time, None if chosen is None else list(chosen), dialect)
        distinct = names is not None and len(set(names)) == len(names)
        experiment = cls(t, dict(zip(names or (), y.T, strict=True)) if distinct else y, **conditions)
        vars(experiment)["names"] = names
        return experiment

    def __repr__(self) -> str:
        columns = list(self.names) if self.names else f"{self.y.shape[1]} columns"
        return f"<Experiment: {len(self.t)} rows of {columns}, t from {self.t.min():g} to {self.t.max():g}>"


def as_experiments(data: Any) -> tuple[Experiment, ...]:
    """One experiment or a list. A table or a pair (t, y) stands for an experiment."""
    if isinstance(data, (list, tuple)) and any(isinstance(e, Experiment) or hasattr(e, "columns") for e in data[:1]):
        return tuple(_as_experiment(entry) for entry in data)
    if isinstance(data, (list, tuple)) and not data:
        raise ValueError("`data` is empty; it needs at least one Experiment.")
    return (_as_experiment(data),)


def _as_experiment(data: Any) -> Experiment:
    if isinstance(data, Experiment):
        return data
    if isinstance(data, tuple) and len(data) == 2:
        return Experiment(*data)
    if isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1] > 1:
        return Experiment(data[:, 0], data[:, 1:])
    if hasattr(data, "iloc"):
        from dynowrap._io.table.layout import time_candidates

        named = time_candidates([str(name) for name in getattr(data, "columns", ())])
        if len(named) == 1:
            return Experiment(data.iloc[:, named[0]], data.drop(columns=data.columns[named[0]]))
        if not named and (data.index.name is not None or data.index.dtype.kind in "fmM"):
            return Experiment(data.index, data)
        raise ValueError("It is not clear where the times are in `data`. Pass Experiment(times, measurements).")
    hint = " Read a file with Experiment.from_csv." if isinstance(data, (str, os.PathLike)) else ""
    raise TypeError(f"`data` must be an Experiment or a list of them; got {checks.show(data)}.{hint}")


def _numbers(values: Any, name: str) -> Vector:
    try:
        return labels.numbers_of(values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of real numbers, but {error}; got {checks.show(values)}.") from None


def _tables(given: Any, name: str) -> dict[str, Any]:
    """The parts of an argument that have a row for each time."""
    if isinstance(given, Mapping):
        return {f"{name}[{key!r}]": column for key, column in given.items()}
    return {name: given}


def _times(t: Any) -> Vector:
    times = _numbers(labels.seconds(t, "t"), "t")
    if times.ndim != 1 or not times.size:
        raise ValueError(f"`t` must be a 1-D array with at least one time; got shape {times.shape}.")
    if not np.isfinite(times).all():
        row = int(np.argmin(np.isfinite(times)))
        raise ValueError(f"`t` must be finite; got t[{row}] = {times[row]}.")
    return times


def _measurements(y: Any, rows: int) -> tuple[Vector, tuple[str, ...] | None]:
    if not hasattr(y, "iloc") and type(y) is not tuple:
        y = labels.as_dict(y, "y")
    if isinstance(y, Mapping):
        keys = list(y)
        columns = [_numbers(column, f"y[{key!r}]") for key, column in y.items()]
        if not columns or any(column.shape != (rows,) for column in columns):
            raise ValueError(f"Each column of `y` needs {rows} values; got shapes {[c.shape for c in columns]}.")
        values = np.column_stack(columns)
    else:
        keys = list(y.columns) if hasattr(y, "columns") else [getattr(y, "name", None)]
        values = _numbers(y, "y")
    if values.ndim not in (1, 2) or len(values) != rows or not values.size:
        hint = " Transpose it." if values.ndim == 2 and values.shape[1] == rows else ""
        raise ValueError(f"`y` must have one row for each of the {rows} times in `t`; got shape {values.shape}.{hint}")
    values = values.reshape(rows, -1)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(f"`y` must be finite, or NaN for a gap; got y[{row}, {column}] = {values[row, column]}.")
    if np.isnan(values).all():
        raise ValueError("`y` holds no measurement: every entry is a gap (NaN).")
    return values, tuple(keys) if all(isinstance(key, str) for key in keys) else None


def _sigma(sigma: Any, y: Vector, names: tuple[str, ...] | None) -> Vector:
    if isinstance(sigma := labels.as_dict(sigma, "sigma"), Mapping):
        keys = _keys_in_order([*sigma], names, y.shape[1], strict=type(sigma) is not labels.Labelled)
        sigma = np.array(np.broadcast_arrays(*[_numbers(sigma[key], "sigma") for key in keys])).T
    given = _numbers(sigma, "sigma")
    per_row = given.shape == (len(y),) and len(y) != y.shape[1]
    try:
        values = np.broadcast_to(given[:, None] if per_row else given, y.shape)
    except ValueError:
        raise ValueError(
            f"`sigma` must be one number, one per column, or of the shape of `y`, {y.shape}; got shape {given.shape}."
        ) from None
    wrong = ~(((values > 0) & (values < np.inf)) | np.isnan(y))
    if wrong.any():
        raise ValueError(f"`sigma` must be positive and finite wherever `y` is measured; got {values[wrong][0]}.")
    return values


def _keys_in_order(keys: list[Any], names: tuple[str, ...] | None, width: int, *, strict: bool) -> list[Any]:
    """The key of `sigma` for each column: its name, or unless `strict` a label that holds it, as in "A_error"."""
    if names and set(names) <= set(keys):
        return list(names)
    if len(keys) == width == 1 and not strict:
        return keys
    found = [[key for key in keys if re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", str(key))]
             for name in names or ()]  # fmt: skip
    if strict or not found or any(len(matches) != 1 for matches in found) or len({m[0] for m in found}) < width:
        columns = f"are {list(names)}" if names else "have no names"
        raise ValueError(f"`sigma` has the labels {checks.show(keys)}, but the columns of `y` {columns}.")
    return [matches[0] for matches in found]


def _input(entry: Any, position: int) -> Signal | float:
    if callable(entry) and not isinstance(entry, Signal):
        raise TypeError(f"`inputs[{position}]` must be a Signal or a number; got {checks.show(entry)}.")
    return entry if isinstance(entry, Signal) else checks.finite(entry, f"inputs[{position}]")


def _changes(given: Any, name: str) -> Changes | None:
    def entry(key: object, value: Any) -> float | Free | None:
        return value if value is None or isinstance(value, Free) else checks.finite(value, f"{name}[{key!r}]")

    if given is None:
        return None
    if isinstance(given := labels.as_dict(given, name), Mapping):
        kind = labels.Labelled if type(given) is labels.Labelled else dict
        return kind({key: entry(key, value) for key, value in given.items()})
    return tuple(entry(i, value) for i, value in enumerate(given if checks.is_sequence(given) else [given]))
