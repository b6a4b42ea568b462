"""What one cell holds, and the numbers of a column."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

_GAPS = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "-nan",
        "<na>",
        "#n/a",
        "#nv",
        "null",
        "none",
        "missing",
        "\\n",
        "?",
        ".",
        "-",
        "--",
    ]
) | {"\N{EN DASH}", "\N{EM DASH}"}
_OTHER_GROUP_MARKS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_SIGN = "[-+\N{MINUS SIGN}]?"
_PLAIN = {mark: re.compile(rf"{_SIGN}(\d+[{mark}]?\d*|[{mark}]\d+)([eEdD]{_SIGN}\d+)?", re.ASCII) for mark in ".,"}
_GROUPED = {
    mark: re.compile(
        rf"{_SIGN}[1-9]\d{{0,2}}([{other}{_OTHER_GROUP_MARKS}])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans(mark + "dD\N{MINUS SIGN}", ".ee-", other + _OTHER_GROUP_MARKS) for mark, other in (".,", ",.")
}
_LONGEST_NUMBER = 400


class TableError(ValueError):
    """A fault at one line; the reader adds the name of the file."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@dataclass(frozen=True)
class Column:
    name: str
    lines: Sequence[int]
    cells: Sequence[str]

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return zip(self.lines, self.cells, strict=True)

    def fault(self, line: int, cell: str, cause: str) -> TableError:
        return TableError(line, f"{cell[:60]!r} in column {self.name!r} {cause}")


def fold(name: str) -> str:
    """A name without what people do not count as a difference: case, spaces and underscores."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name)).casefold()


def without_unit(name: str) -> str:
    return re.sub(r"\s*(\(.*\)|\[.*\]|/.*)$", "", name)


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def is_number(cell: str) -> bool:
    return _reads(cell, ".") or _reads(cell, ",")


def _reads(cell: str, mark: str) -> bool:
    return len(cell) < _LONGEST_NUMBER and bool(_PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell))


def read_numbers(columns: Sequence[Column], delimiter: str, decimal: str | None) -> list[list[float]]:
    """The columns as numbers, all with one decimal mark. Gaps become NaN."""
    mark = decimal or _decimal_mark(columns, delimiter)
    return [[_number(column, line, cell, mark) for line, cell in column] for column in columns]


def _number(column: Column, line: int, cell: str, mark: str) -> float:
    if is_gap(cell):
        return math.nan
    if not _reads(cell, mark):
        hint = f" with the decimal mark {mark!r}" if is_number(cell) else ""
        raise column.fault(line, cell, f"is not a number{hint}. Correct it, empty it, or choose other `columns`.")
    value = float(cell.translate(_TO_PYTHON[mark]))
    if math.isinf(value):
        raise column.fault(line, cell, "is too large a number.")
    return value


def _decimal_mark(columns: Sequence[Column], delimiter: str) -> str:
    """The mark that the file proves. A cell such as 1,234 reads both ways and proves nothing."""
    proof: dict[str, tuple[int, str, Column]] = {}
    doubt: dict[str, tuple[int, str, Column]] = {}
    grouping_proved = False
    for column in columns:
        for line, cell in column:
            if "." not in cell and "," not in cell:
                continue
            marks = [mark for mark in ".," if _reads(cell, mark)]
            if len(marks) == 1:
                proof.setdefault(marks[0], (line, cell, column))
                grouping_proved |= ("," if marks[0] == "." else ".") in cell
            elif marks:
                doubt.setdefault("." if "." in cell else ",", (line, cell, column))
    if len(proof) == 2:
        (first_line, first, _), (line, cell, column) = sorted(proof.values(), key=lambda place: place[0])
        raise column.fault(line, cell, f"has another decimal mark than {first!r} at line {first_line}.")
    mark = next(iter(proof), "," if delimiter == ";" else ".")
    other = "," if mark == "." else "."
    if other in doubt and not grouping_proved:
        line, cell, column = doubt[other]
        raise column.fault(
            line, cell, f"is ambiguous: {other!r} may mark decimals or thousands. Pass decimal='.' or decimal=','."
        )
    return mark
