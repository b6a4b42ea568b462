"""Dates and clock times as seconds."""

import math
import re
from datetime import UTC, datetime

from dynowrap._io.table.cells import Column, is_gap

_CLOCK = re.compile(
    r"(?:^|[T\s,_]+)(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AP]\.?M\.?)?\s*(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<hours>[-+]\d\d):?(?P<minutes>\d\d)?)?$",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|(\d{1,2}\.?[- ][a-z]{3,9}\.?|[a-z]{3,9}\.? \d{1,2}),?[- ]\d{2,4}", re.I
)
_DATE_FORMATS = [
    *(mark.join(order) for mark in "-/." for order in (("%Y", "%m", "%d"), ("%d", "%m", "%Y"), ("%d", "%m", "%y"))),
    *(mark.join(order) for mark in "-/" for order in (("%m", "%d", "%Y"), ("%m", "%d", "%y"), ("%y", "%m", "%d"))),
    *(
        form.replace("M", month)
        for month in ("%b", "%B")
        for form in ("%d M %Y", "%d-M-%Y", "%d-M-%y", "%d M %y", "M %d, %Y", "M %d %Y")
    ),
    "%Y%m%d",
]
_LONGEST_TIMESTAMP = 64
_DAY = 86400
_ASK_FORMAT = "Pass time_format=, as in time_format={!r}."


def is_timestamp(cell: str) -> bool:
    if len(cell) > _LONGEST_TIMESTAMP:
        return False
    date, clock = _split(cell)
    return bool(_DATE.fullmatch(date)) if date else clock is not None


def is_clock(cell: str) -> bool:
    return is_timestamp(cell) and not _split(cell)[0]


def _split(cell: str) -> tuple[str, re.Match[str] | None]:
    clock = _CLOCK.search(cell[:_LONGEST_TIMESTAMP])
    return (cell[: clock.start()], clock) if clock else (cell, None)


def read_timestamps(column: Column, time_format: str | None, origin: str | datetime | None) -> list[float]:
    """Seconds since `origin`, or since the earliest entry. Gaps become NaN."""
    known = [(line, cell) for line, cell in column if not is_gap(cell)]
    stamps = Column(column.name, [line for line, _ in known], [cell for _, cell in known])
    if time_format is not None:
        seconds = _elapsed(stamps, [_formatted(stamps, line, cell, time_format) for line, cell in stamps], origin)
    elif is_clock(stamps.cells[0]):
        seconds = _from_clocks(stamps, origin)
    else:
        seconds = _from_dates(stamps, origin)
    by_line = dict(zip(stamps.lines, seconds, strict=True))
    return [by_line.get(line, math.nan) for line in column.lines]


# Whole seconds are kept apart from the rest, which a sum of 6e10 would round to 1e-5.
_Instant = tuple[int, float, bool]  # whole seconds, further seconds, whether it has a time zone


def _instant(moment: datetime) -> _Instant:
    zoned = moment.tzinfo is not None
    moment = moment.astimezone(UTC) if zoned else moment
    whole = moment.toordinal() * _DAY + 3600 * moment.hour + 60 * moment.minute + moment.second
    return whole, moment.microsecond / 1e6, zoned


def _formatted(column: Column, line: int, cell: str, time_format: str) -> _Instant:
    try:
        return _instant(datetime.strptime(cell, time_format))
    except ValueError:
        raise column.fault(line, cell, f"does not match time_format={time_format!r}.") from None


def _elapsed(column: Column, instants: list[_Instant], origin: str | datetime | None) -> list[float]:
    if origin is None:
        start = min(instants)
    else:
        start = _instant(origin if isinstance(origin, datetime) else datetime.fromisoformat(origin))
    for (line, cell), instant in zip(column, instants, strict=True):
        if instant[2] != (instants[0] if origin is None else start)[2]:
            other = f"line {column.lines[0]}" if origin is None else "`origin`"
            raise column.fault(line, cell, f"and {other} must both have a time zone, or neither.")
    return [(whole - start[0]) + (rest - start[1]) for whole, rest, _ in instants]


def _time_of_day(clock: re.Match[str] | None, day: int = 0) -> _Instant:
    if clock is None:
        return day * _DAY, 0.0, False
    hour, minute = int(clock["hour"]), int(clock["minute"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"][0] in "pP")
    if clock["hours"]:
        hour -= int(clock["hours"])
        minute -= int(clock["hours"][0] + (clock["minutes"] or "0"))
    second = float((clock["second"] or "0").replace(",", "."))
    return day * _DAY + 3600 * hour + 60 * minute + int(second), second % 1, clock["zone"] is not None


def _from_clocks(column: Column, origin: str | datetime | None) -> list[float]:
    seconds: list[float] = []
    for line, cell in column:
        date, clock = _split(cell)
        if date or clock is None:
            raise column.fault(line, cell, f"is not a clock time, as line {column.lines[0]} is.")
        if not clock["second"] and not clock["half"]:
            raise column.fault(
                line, cell, "is ambiguous: hours or minutes may come first. " + _ASK_FORMAT.format("%H:%M")
            )
        seconds.append(sum(_time_of_day(clock)[:2]))
    if max(seconds) < _DAY:
        for (line, cell), before, now in zip(list(column)[1:], seconds, seconds[1:], strict=False):
            if now < before:
                raise column.fault(
                    line, cell, "is ambiguous: earlier, or on the next day. Add dates, or sort the rows."
                )
    if origin is not None:
        if not (isinstance(origin, str) and is_clock(origin)):
            raise ValueError(
                f"`origin` must be a clock time such as '0:00:00' when the file has no dates; got {origin!r}."
            )
        start = sum(_time_of_day(_split(origin)[1])[:2])
    elif max(seconds) >= _DAY:
        start = 0.0
    elif 0 < (start := seconds[0]) < 3600:
        cause = f"is ambiguous: a duration or a time of day. Pass origin='0:00:00' or origin={column.cells[0]!r}."
        raise column.fault(column.lines[0], column.cells[0], cause)
    return [second - start for second in seconds]


def _from_dates(column: Column, origin: str | datetime | None) -> list[float]:
    """Every order of day, month and year that fits all the rows must give the same times."""
    parts = [_split(cell) for cell in column.cells]
    days: dict[str, dict[str, int]] = {form: {} for form in _DATE_FORMATS}
    for (line, cell), (date, clock) in zip(column, parts, strict=True):
        for form in [form for form in days if date not in days[form]]:
            try:
                days[form][date] = datetime.strptime(date, form).toordinal()
            except ValueError:
                del days[form]
        if not days or (clock and int(clock["hour"]) > 24):
            like = "" if line == column.lines[0] else " like those above it"
            raise column.fault(line, cell, f"is not a timestamp{like}. Correct it, or pass time_format=.")
    readings = [
        _elapsed(column, [_time_of_day(clock, day[date]) for date, clock in parts], origin) for day in days.values()
    ]
    for (line, cell), *seconds in zip(column, *readings, strict=True):
        if min(seconds) != max(seconds):
            example = next(iter(days)) + (" %H:%M:%S" if parts[0][1] else "")
            raise column.fault(line, cell, "is ambiguous: day or month may come first. " + _ASK_FORMAT.format(example))
    return readings[0]
