"""Times and measurements from a delimited text file."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from numbers import Integral

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._io.table.cells import Column, TableError, fold, is_gap, read_numbers, without_unit
from dynowrap._io.table.layout import find_columns, matches, time_candidates
from dynowrap._io.table.text import read_text, split_rows
from dynowrap._io.table.timestamps import is_clock, is_timestamp, read_timestamps

_EARLIEST_SERIAL_DATE = 20_000  # 1954, as spreadsheets count days.
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


@dataclass(frozen=True)
class Dialect:
    """What a user may say about a file; None leaves it to be found out."""

    delimiter: str | None
    decimal: str | None
    encoding: str | None
    time_format: str | None
    time_unit: str
    origin: str | datetime | float | None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ','; got {self.decimal!r}.")
        if self.delimiter is not None and not (isinstance(self.delimiter, str) and len(self.delimiter) == 1):
            raise ValueError(f"`delimiter` must be one character; got {self.delimiter!r}.")
        if self.time_unit not in _SECONDS:
            raise ValueError(f"`time_unit` must be one of {list(_SECONDS)}; got {self.time_unit!r}.")


def read_table(
    path: str | os.PathLike[str], time: str | int | None, columns: Sequence[str | int] | None, dialect: Dialect
) -> tuple[Array, Array, tuple[str, ...] | None]:
    """Times, measurements and the names of the measurements."""
    wanted = [key for key in (time, *(columns or ())) if isinstance(key, str)]
    try:
        rows, delimiter = split_rows(read_text(path, dialect.encoding, wanted), dialect.delimiter)
        table = _Table(*find_columns(rows, wanted))
        clock, used = table.time_column(time)
        measured = table.others(used) if columns is None else [table.columns[table.position(key)] for key in columns]
        t, y = _convert(clock, measured, delimiter, dialect)
    except ValueError as error:
        raise ValueError(f"{os.fsdecode(path)}{',' if isinstance(error, TableError) else ':'} {error}") from None
    return t, y, tuple(column.name for column in measured) if table.has_header else None


class _Table:
    def __init__(self, columns: list[Column], header_line: int | None) -> None:
        self.has_header = header_line is not None
        self.line = header_line or columns[0].lines[0]
        self.names = [column.name for column in columns]
        self.columns = [replace(column, name=column.name or f"number {j + 1}") for j, column in enumerate(columns)]
        self.filled = [j for j, column in enumerate(columns) if column.name or any(column.cells)]

    def position(self, key: str | int) -> int:
        if isinstance(key, Integral):
            if not -len(self.names) <= int(key) < len(self.names):
                raise TableError(self.line, f"there is no column {key}; the {len(self.names)} columns count from 0.")
            return int(key) % len(self.names)
        if not isinstance(key, str):
            raise TypeError(f"A column is chosen by its name or its position; got {key!r}.")
        found = matches(self.names, key)
        if len(found) > 1:
            raise TableError(self.line, f"{key!r} is ambiguous: columns {found} have that name. Choose by position.")
        if not found:
            known = f"the columns are {self.names}" if self.has_header else "the table has no header"
            raise TableError(self.line, f"there is no column {key!r}; {known}.")
        return found[0]

    def time_column(self, key: str | int | None) -> tuple[Column, set[int]]:
        """The times, and the positions that they come from: a date may have its clock time in the next column."""
        j = self._guess_time() if key is None else self.position(key)
        for date in (j, j - 1):
            if 0 <= date < len(self.columns) - 1:
                days, clocks = self.columns[date : date + 2]
                if is_timestamp(days.cells[0]) and ":" not in days.cells[0] and is_clock(clocks.cells[0]):
                    joined = [" ".join(pair).strip() for pair in zip(days.cells, clocks.cells, strict=True)]
                    return replace(days, cells=joined), {date, date + 1}
        return self.columns[j], {j}

    def _guess_time(self) -> int:
        named, first = time_candidates(self.names), self.filled[0]
        if first in named or len(named) == 1:
            return named[0]
        capital = any(fold(without_unit(self.names[j])) == "t" for j in self.filled[1:])
        if named or (capital and not is_timestamp(self.columns[first].cells[0])) or self._is_row_number(first):
            raise TableError(self.line, f"it is ambiguous which of {self.names} holds the time. Pass time=.")
        return first

    def _is_row_number(self, j: int) -> bool:
        """Whether this is the nameless index that pandas and R write."""
        cells = list(self.columns[j].cells)
        counts = any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))
        return self.has_header and fold(self.names[j]) in ("", "unnamed:0", "index") and counts

    def others(self, used: set[int]) -> list[Column]:
        chosen = [j for j in self.filled if not (j in used or self._is_row_number(j) or _is_words(self.columns[j]))]
        for j in chosen if self.has_header else ():
            if not self.names[j]:
                raise TableError(self.line, f"column {j + 1} has values but no name. Name it, or pass columns=.")
            if self.names.count(self.names[j]) > 1:
                raise TableError(self.line, f"two columns are named {self.names[j]!r}. Pass columns= by position.")
        return [self.columns[j] for j in chosen]


def _is_words(column: Column) -> bool:
    """Whether it holds remarks or labels: text, and nothing that could be a damaged number."""
    cells = [cell for cell in column.cells if not is_gap(cell)]
    return bool(cells) and all(cell[0].isalpha() and cell.lower() not in ("inf", "infinity") for cell in cells)


def _numeric_times(clock: Column, t: list[float], dialect: Dialect) -> list[float]:
    line, cell, earliest = min(
        zip(clock.lines, clock.cells, t, strict=True), key=lambda row: (row[2] != row[2], row[2])
    )
    if isinstance(dialect.origin, (str, datetime)) or dialect.time_unit != "s":
        raise clock.fault(line, cell, "is a number, so `origin` must be one too, and `time_unit` does not apply.")
    if dialect.origin is None and earliest > _EARLIEST_SERIAL_DATE and re.search("date|datum|stamp", fold(clock.name)):
        raise clock.fault(
            line, cell, "is ambiguous: it may be a date in days or seconds. Pass the number for t = 0 as origin=."
        )
    return [instant - (dialect.origin or 0) for instant in t]


def _convert(clock: Column, measured: list[Column], delimiter: str, dialect: Dialect) -> tuple[Array, Array]:
    if not measured:
        raise TableError(clock.lines[0], "there are times but no measurements. Check the delimiter.")
    first = next((cell for cell in clock.cells if not is_gap(cell)), "")
    compact_date = "date" in fold(clock.name) and len(first) == 8 and first.isdigit()
    if first and (dialect.time_format is not None or is_timestamp(first) or compact_date):
        if not isinstance(dialect.origin, (str, datetime, type(None))):
            raise clock.fault(clock.lines[0], first, "is a timestamp, so `origin` must be one too.")
        seconds = read_timestamps(clock, dialect.time_format, dialect.origin)
        t = [second / _SECONDS[dialect.time_unit] for second in seconds]
        values = read_numbers(measured, delimiter, dialect.decimal)
    else:
        t, *values = read_numbers([clock, *measured], delimiter, dialect.decimal)
        t = _numeric_times(clock, t, dialect)
    y = np.array(values).T
    for (line, cell), instant, empty in zip(clock, t, np.isnan(y).all(axis=1), strict=True):
        if math.isnan(instant) and not empty:
            raise clock.fault(line, cell, "leaves the row's measurements without a time.")
    timed = ~np.isnan(t)
    return np.array(t)[timed], y[timed]
