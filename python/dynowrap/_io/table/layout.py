"""Where the header and the data stand, and which columns are meant."""

import re
from collections import Counter
from collections.abc import Sequence

from dynowrap._io.table.cells import Column, TableError, fold, is_gap, without_unit
from dynowrap._io.table.text import Row, is_value

_TIME_WORDS = (
    "time|times|timestamp|datetime|date|elapsed|elapsedtime|zeit|datum|temps|tiempo|tempo|tid|tijd|"
    "seconds?|minutes?|hours?|days?|weeks?|years?"
)
_TIME_NAME = re.compile(rf"({_TIME_WORDS})(s|sec|ms|min|h|hr|d|utc)?")
_UNIT = re.compile(
    r"|[(\[].*[)\]]|[-%1]|.*[/°].*|s|ms|sec|min|h|hr|d|seconds|minutes|hours|days|%.*|.*%", re.IGNORECASE
)
_COMMENT = re.compile(r"#(?!#*$|N/A$|NV$|\S+[!?]$)")
_SAMPLED_ROWS = 1000


def find_columns(rows: list[Row], wanted: Sequence[str]) -> tuple[list[Column], int | None]:
    """The columns of the table, and the line of its header if it has one."""
    valued = _value_columns(rows)
    first = next((i for i, row in enumerate(rows) if _is_data(row, valued)), len(rows))
    at = _find_header(rows[:first], valued, wanted)
    body = [
        row for row in rows[0 if at is None else at + 1 :] if row.cells != ["#"] and not _COMMENT.match(row.cells[0])
    ]
    while body and _is_remark(body[0], valued):
        del body[0]
    while body and not any(body[-1].cells[1:]) and _is_remark(body[-1], valued):
        del body[-1]
    if not body:
        raise ValueError("no rows of numbers were found. A table needs a column of times and one of measurements.")
    names = [""] * len(body[0].cells) if at is None else _names(rows[at])
    width = max(_filled(names), _filled(body[0].cells) if at is None else 0)
    for row in body:
        if len(row.cells) < width or _filled(row.cells) > (width if at is not None else len(names)):
            where = f"line {body[0].line}" if at is None else f"the header at line {rows[at].line}"
            raise TableError(
                row.line,
                f"{len(row.cells)} cells, but {where} has {width}. Every row needs a cell for each column, "
                "and a number that contains the delimiter needs quotation marks.",
            )
    lines = [row.line for row in body]
    width = max(width, *(_filled(row.cells) for row in body))
    cells = [[row.cells[j] if j < len(row.cells) else "" for row in body] for j in range(width)]
    return [Column(names[j], lines, cells[j]) for j in range(width)], None if at is None else rows[at].line


def _filled(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell), default=0)


def _names(row: Row) -> list[str]:
    cells = [row.cells[0].removeprefix("#").strip(), *row.cells[1:]]
    return [" ".join(cell.split()) for cell in (cells[1:] if row.cells[0] == "#" and len(cells) > 2 else cells)]


def _value_columns(rows: list[Row]) -> list[int]:
    votes: Counter[int] = Counter()
    for row in rows[-_SAMPLED_ROWS:]:
        values = [is_value(cell) for cell in row.cells]
        if sum(values) > 1:
            votes.update({j: 1 if values[j] else -1 for j, cell in enumerate(row.cells) if not is_gap(cell)})
    return sorted(j for j, vote in votes.items() if vote > 0)


def _under(row: Row, valued: list[int]) -> list[str]:
    return [row.cells[j] if j < len(row.cells) else "" for j in valued]


def _is_data(row: Row, valued: list[int]) -> bool:
    cells = [cell for cell in _under(row, valued) if not is_gap(cell)]
    return len(cells) > 1 and all(map(is_value, cells))


def _looks_numeric(cell: str) -> bool:
    return is_value(cell) or bool(re.match(r"[-+<>~]?[.,]?\d(?!/[a-z])", cell))


def _is_remark(row: Row, valued: list[int]) -> bool:
    """Whether leaving the row out loses no measurement."""
    return not any(_looks_numeric(cell) for cell in _under(row, valued))


def _find_header(above: list[Row], valued: list[int], wanted: Sequence[str]) -> int | None:
    """The last row that names the columns. Titles stand above it; units may stand below."""
    if wanted:
        for i in reversed(range(len(above))):
            if all(matches(_names(above[i]), name) for name in wanted) and not _is_data(above[i], valued):
                return i
    wide = [
        i
        for i, row in enumerate(above)
        if sum(map(bool, _names(row))) >= max(len(valued) - 1, 1) and len(row.cells) > 1
    ]
    worded = [
        i for i in wide if not any(map(is_value, above[i].cells)) and not all(map(_looks_numeric, above[i].cells))
    ]
    if len(worded) > 1 and worded[-2] == worded[-1] - 1:
        units = [bool(_UNIT.fullmatch(cell)) for cell in _under(above[worded[-1]], valued)]
        if units and (units[0] or 2 * sum(units) > len(units)) and all(_under(above[worded[-2]], valued)[1:]):
            return worded[-2]
    if above and _names_too_few(above[-1], valued):
        return len(above) - 1
    if worded:
        return worded[-1]
    # Names may be numbers, such as wavelengths, if the first is a word.
    return next((i for i in reversed(wide) if above[i].cells[0][:1].isalpha() and not is_gap(above[i].cells[0])), None)


def _names_too_few(row: Row, valued: list[int]) -> bool:
    """Whether a row that is too short for a header is one all the same, as when decimal commas split the numbers."""
    names = [name for name in _names(row) if name]
    if not 1 < len(names) < len(valued) - 1 or any(map(_looks_numeric, names)):
        return False
    return bool(time_candidates(names)) or 2 * len(names) - len(valued) in (0, 1)


def matches(names: Sequence[str], name: str) -> list[int]:
    """Positions of `name`: as written, else apart from case and spaces, else apart from a unit too."""
    for form in (str.strip, fold, lambda text: fold(without_unit(text))):
        target = name.strip() if form is str.strip else fold(name)
        if found := [j for j, candidate in enumerate(names) if form(candidate) == target]:
            return found
    return []


def time_candidates(names: Sequence[str]) -> list[int]:
    """Columns whose names say that they hold time. A capital T may as well be a temperature, so it is not one."""
    bare = [without_unit(name) for name in names]
    return [j for j, name in enumerate(bare) if name == "t" or _TIME_NAME.fullmatch(fold(name))]
