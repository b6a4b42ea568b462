"""The times at which a traced function jumps or kinks, whatever its other inputs are."""

from typing import NamedTuple

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._trace.record import Op, Record, operands_of
from dynowrap._trace.symbol import COMPARISONS, ON_NUMBERS

MAX_CROSSINGS = 100_000  # Of one periodic switch. More are left to the integrator's error control.
_COMPARISONS = frozenset(map(int, COMPARISONS))
_PAIR_SWITCHES = (*COMPARISONS, Op.MINIMUM, Op.MAXIMUM)
_SWITCHES = frozenset(map(int, (*_PAIR_SWITCHES, Op.ABS, Op.FLOOR, Op.LOOKUP)))


class _Lines(NamedTuple):
    """`offset + slope * t` between each two `edges`; NaN where the function is no straight line."""

    edges: Array
    slope: Array
    offset: Array

    def on(self, edges: Array) -> "_Lines":
        """The same function on a finer partition."""
        piece = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        return _Lines(edges, self.slope[piece], self.offset[piece])

    def inner_values(self) -> Array:
        left, right = self.edges[:-1], self.edges[1:]
        inner = [(left + right) / 2, left + abs(left) + 1, right - abs(right) - 1]
        return self.offset + self.slope * np.select(list(np.isfinite(inner)), inner, 0.0)

    def crossings(self, levels: Array | None) -> Array:
        """Where the function passes one of the ascending `levels`, or any whole number."""
        sloped = np.flatnonzero(abs(self.slope) > 0)
        slope, offset = self.slope[sloped], self.offset[sloped]
        low, high = np.sort([offset + slope * self.edges[sloped], offset + slope * self.edges[sloped + 1]], axis=0)
        first, after = (np.ceil(low), np.ceil(high)) if levels is None else np.searchsorted(levels, [low, high])
        if levels is None and not np.sum(after - first) <= MAX_CROSSINGS:
            return np.empty(0)
        counts = (after - first).astype(int)
        piece = np.repeat(np.arange(len(counts)), counts)
        index = first[piece] + np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
        times = ((index if levels is None else levels[index]) - offset[piece]) / slope[piece]
        return times[(self.edges[0] < times) & (times < self.edges[-1])]


def times_between_comparisons(record: Record) -> list[float]:
    """A few values of input 0, spread over the pieces between its breakpoints, if the record compares anything."""
    if not record.uses_any(_COMPARISONS):
        return []
    times = find_breakpoints(record, -np.inf, np.inf)
    if not len(times):
        return []
    edges = np.concatenate([[times[0] - 1 - abs(times[0])], times, [times[-1] + 1 + abs(times[-1])]])
    return ((edges[:-1] + edges[1:]) / 2)[:: len(times) // 8 + 1].tolist()


def find_breakpoints(record: Record, start: float, end: float) -> Array:
    """The switches strictly between `start` and `end` whose arguments are piecewise linear in input 0 alone."""
    if not record.uses_any(_SWITCHES) or not start < end:
        return np.empty(0)
    span, zero = np.array([start, end], dtype=float), np.zeros(1)
    lines = {0: _Lines(span, zero + 1, zero)}
    constants: dict[int, Array] = {}
    found = [np.empty(0)]
    for node, (op, a, b, c) in enumerate(record.code.tolist(), record.n_in):
        operands = operands_of(op, [a, b, c])
        if op == Op.CONSTANT:
            constants[node] = record.constants[a : a + 1]
        elif all(operand in lines or operand in constants for operand in operands):
            arguments = [lines.get(operand) or _Lines(span, zero, constants[operand]) for operand in operands]
            table = record.constants[b : b + 2 * c + 1] if op == Op.LOOKUP else zero
            with np.errstate(all="ignore"):
                result, times = _propagate(op, arguments, table)
            found.append(times)
            if not np.isnan(result.offset).all():
                lines[node] = result
    times = np.unique(np.concatenate(found))
    # One switch that is reached by two routes may differ in its last digits.
    return times[np.diff(times, prepend=-np.inf) > 8 * np.spacing(abs(times))]


def _propagate(op: int, arguments: list[_Lines], table: Array) -> tuple[_Lines, Array]:
    edges = np.unique(np.concatenate([argument.edges for argument in arguments]))
    a, b = arguments[0].on(edges), arguments[-1].on(edges)
    knots, times = table[: len(table) // 2], np.empty(0)
    if op in _PAIR_SWITCHES:
        times = _Lines(edges, a.slope - b.slope, a.offset - b.offset).crossings(table)
    elif op in _SWITCHES:
        times = a.crossings(None if op == Op.FLOOR else knots if op == Op.LOOKUP else table)
    edges = np.union1d(edges, times)
    slope, offset = _combine(op, [argument.on(edges) for argument in arguments], table)
    unknown = ~np.isfinite(slope + offset)
    return _Lines(edges, np.where(unknown, np.nan, slope), np.where(unknown, np.nan, offset)), times


def _combine(op: int, arguments: list[_Lines], table: Array) -> tuple[Array, Array]:
    """Slope and offset of an operation on pieces within which it does not switch."""
    a, b = arguments[0], arguments[-1]
    values = [argument.inner_values() for argument in arguments]
    level = np.where(np.isnan(sum(values)), np.nan, 0.0)
    if op in (Op.ADD, Op.SUBTRACT):
        return ON_NUMBERS[op](a.slope, b.slope), ON_NUMBERS[op](a.offset, b.offset)
    if op == Op.MULTIPLY:
        return np.where(a.slope * b.slope == 0, a.slope * b.offset + a.offset * b.slope, np.nan), a.offset * b.offset
    if op == Op.REMAINDER:
        return _combine(Op.SUBTRACT, [a, _Lines(a.edges, *_combine(Op.MULTIPLY, arguments[1:], table))], table)
    if op == Op.OR_ELSE:
        return a.slope, a.offset
    if op in (Op.DIVIDE, Op.QUOTIENT):
        return np.where(b.slope == 0, a.slope / b.offset, np.nan), a.offset / b.offset
    if op in (Op.NEGATE, Op.ABS):
        sign = -1.0 if op == Op.NEGATE else np.sign(values[0])
        return sign * a.slope, sign * a.offset
    if op in (Op.MINIMUM, Op.MAXIMUM, Op.SELECT):
        first = values[0] != 0 if op == Op.SELECT else (values[0] < values[1]) == (op == Op.MINIMUM)
        return level + np.where(first, arguments[-2].slope, b.slope), np.where(first, arguments[-2].offset, b.offset)
    if op == Op.LOOKUP:
        count = len(table) // 2
        return level, table[count + np.searchsorted(table[:count], values[0], side="right")]
    if op not in (*COMPARISONS, Op.FLOOR):
        level = np.where((a.slope == 0) & (b.slope == 0), level, np.nan)
    function = np.vectorize(ON_NUMBERS[op]) if op in (Op.ERF, Op.ERFC, Op.SPECIAL) else ON_NUMBERS[op]
    return level, level + function(*values)
