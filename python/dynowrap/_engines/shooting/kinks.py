"""Finds the kinks of a problem's functions, and rounds each over a given width.

Newton's method cannot settle on a kink, and takes a crossed one for a jump in the slope. A rounded problem is smooth,
and its solution tends to the true one as the widths shrink.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._formulation import Formulation
from dynowrap._trace import inline
from dynowrap._trace.elementary import isnan, logical_or, maximum, minimum, select, sqrt
from dynowrap._trace.function import Function
from dynowrap._trace.model import Model
from dynowrap._trace.record import Op, Record, operands_of
from dynowrap._trace.tables import lookup

_ORDERINGS = (Op.LESS, Op.LESS_EQUAL)
_SUSPECTS = frozenset(map(int, (*_ORDERINGS, Op.ABS, Op.MINIMUM, Op.MAXIMUM, Op.SQRT, Op.LOOKUP)))

Symbols = Callable[[int], Any]  # The symbol of each earlier node.


class _Kink(NamedTuple):
    rounded: Callable[[Any, Symbols], Any]  # From the width.
    left: int  # The kink lies where this node equals `right`, or is zero.
    right: int | None = None
    sides: tuple[int, int | None] | None = None  # Of a branch: its values for left > right, and otherwise; None is 0.


class Measures(NamedTuple):
    """Of each kink along a solution. Zero tells nothing."""

    sizes: Array  # How far its argument ranges.
    bends: Array  # See `_bend`.
    clearances: Array  # Of a branch that must be blended, how far all points but one keep from it; else infinity.


class Kinks:
    """Those that the unknowns move. Kinks at fixed times are mesh nodes instead.

    A rounded problem has `count` further parameters: for each kink its width and its bend, which only a branch uses.
    """

    def __init__(self, formulation: Formulation) -> None:
        f = formulation
        self._found: dict[Function, tuple[int, dict[int, _Kink]]] = {}
        self.count = 0
        for function in f.functions:
            record = function.record
            if record is None or function is f.initial or not record.uses_any(_SUSPECTS):
                continue
            if kinks := _kinks_of(record, [False, *[True] * (f.n + f.m), *f.p.free.tolist()]):
                self._found[function] = self.count, kinks
                self.count += 2 * len(kinks)

    def inline(self, function: Function, inputs: list[Any], parameters: Sequence[Any]) -> list[Any]:
        assert function.record is not None
        first, kinks = self._found.get(function, (0, {}))
        changes = {
            node: partial(_rounded, kink, *parameters[first + 2 * k : first + 2 * k + 2])
            for k, (node, kink) in enumerate(kinks.items())
        }
        return inline(function.record, inputs, changes)

    def measure(self, points: Array) -> Measures:
        """From rows of (t, x, u, p)."""
        sizes, bends, clearances = np.zeros((3, self.count // 2))
        if len(points) < 2:
            return Measures(sizes, bends, clearances)
        # A solution that sits on a kink may show one side of it only.
        around = points + np.ptp(points, axis=0) * np.sin(np.arange(points.size) ** 2.0).reshape(points.shape) / 4
        for function, (first, kinks) in self._found.items():
            nodes = [(kink.left, kink.right, *(kink.sides or (None, None))) for kink in kinks.values()]
            left, right, chosen, other = _values(function, nodes, np.vstack((points, around)))
            mine, gaps = slice(first // 2, first // 2 + len(kinks)), left - right
            spread, magnitude = np.ptp(gaps[:, : len(points)], axis=1), np.abs(gaps[:, : len(points)]).max(axis=1)
            sizes[mine] = np.where(spread > 1e-6 * magnitude, spread, magnitude)
            bends[mine] = [_bend(*pair) for pair in zip(gaps, chosen - other, strict=True)]
            blended = [kink.sides is not None for kink in kinks.values()] & (bends[mine] == 0)
            clearances[mine] = np.where(blended, np.sort(np.abs(gaps[:, : len(points)]))[:, 1], np.inf)
        return Measures(sizes, bends, clearances)


def _values(function: Function, nodes: Sequence[Sequence[int | None]], points: Array) -> Array:
    """A table of nodes at each point, as (columns, rows, points). None, NaN and infinity count as zero."""
    assert function.record is not None
    table = np.array([[-1 if node is None else node for node in row] for row in nodes], np.int32).T
    probe = replace(function.record, outputs=np.maximum(table, 0).ravel())
    model = Model(probe, [False] * probe.n_in, table.size)
    values = np.nan_to_num([model.evaluate(point) for point in points], posinf=0, neginf=0)
    return np.asarray(values.T.reshape(*table.shape, len(points)) * (table >= 0)[:, :, None])


def _bend(gaps: Array, differences: Array) -> float:
    """The change of slope at a branch that amounts to a maximum, or to a minimum if negative; zero at any other."""
    seen = (gaps != 0) & (differences != 0)
    slopes = differences[seen] / gaps[seen]
    both_sides = (gaps[seen] > 0).any() and (gaps[seen] < 0).any()
    return float(np.median(slopes)) if both_sides and ((slopes > 0).all() or (slopes < 0).all()) else 0.0


def _kinks_of(record: Record, varies: list[bool]) -> dict[int, _Kink]:
    rows = [[0, 0, 0, 0]] * record.n_in + record.code.tolist()
    for op, *fields in rows[record.n_in :]:
        varies.append(any([varies[node] for node in operands_of(op, fields)]))
    kinks: dict[int, _Kink] = {}
    for node, (op, a, b, c) in enumerate(rows):
        if not varies[node]:
            continue
        if op == Op.ABS:
            kinks[node] = _Kink(partial(_rounded_abs, a), a)
        elif op in (Op.MINIMUM, Op.MAXIMUM):
            kinks[node] = _Kink(partial(_rounded_extreme, a, b, op == Op.MAXIMUM), a, b)
        elif op == Op.SQRT and _is_sum_of_squares(record, rows, a):
            kinks[node] = _Kink(partial(_rounded_norm, a), node)
        elif op == Op.SELECT and rows[a][0] == Op.EQUAL and rows[c][0] == Op.SQRT and rows[a][1] == rows[c][1]:
            kinks[node] = _Kink(partial(_rounded_norm, rows[c][1]), node)  # As `norm` and `hypot` are traced.
        elif op == Op.SELECT and rows[a][0] in _ORDERINGS and varies[a]:
            _, low, high, _ = rows[a]
            if {b, c} == {low, high}:
                kinks[node] = _Kink(partial(_rounded_extreme, b, c, b == high), high, low)
            else:
                kinks[node] = _Kink(partial(_blend, low, high, b, c), high, low, (b, c))
        elif op == Op.MULTIPLY and (kink := _product_kink(record, rows, varies, node)):
            kinks[node] = kink
    return kinks


def _product_kink(record: Record, rows: list[list[int]], varies: list[bool], node: int) -> _Kink | None:
    """That of a factor switched on by a comparison, or of the slope times the distance in a linear interpolation."""
    _, a, b, _ = rows[node]
    for switch, factor in (a, b), (b, a):
        if rows[switch][0] in _ORDERINGS and varies[switch]:
            _, low, high, _ = rows[switch]
            return _Kink(partial(_blend, low, high, factor, None), high, low, (factor, None))
    op, argument, start, count = rows[a]
    if op != Op.LOOKUP or rows[b][:2] != [Op.SUBTRACT, argument] or rows[rows[b][2]][0] != Op.LOOKUP:
        return None
    knots, slopes = np.split(record.constants[start : start + 2 * count + 1], [count])
    gap = np.diff(knots).min(initial=np.inf)
    return _Kink(partial(_rounded_table, node, argument, knots, np.diff(slopes), gap), argument) if gap > 0 else None


def _is_sum_of_squares(record: Record, rows: list[list[int]], node: int) -> bool:
    terms = [node]
    while terms:
        op, a, b, _ = rows[terms.pop()]
        if op == Op.ADD:
            terms += [a, b]
        elif op == Op.POWER and rows[b][0] == Op.CONSTANT and record.constants[rows[b][1]] == 2:
            continue
        elif op != Op.MULTIPLY or a != b:
            return False
    return True


def _rounded(kink: _Kink, width: Any, bend: Any, value: Symbols) -> Any:
    """A blend of a branch's sides overshoots their slopes, and so makes false minima. A known bend does without it."""
    general = kink.rounded(width, value)
    if kink.sides is None:
        return general
    chosen, other = (0.0 if side is None else value(side) for side in kink.sides)
    assert kink.right is not None
    above = value(kink.right) < value(kink.left)
    bump = bend * _bump(select(above, chosen - other, other - chosen) / bend, width)
    return select(logical_or(bend == 0, isnan(bump)), general, select(above, chosen, other) + bump)


def _rounded_norm(square: int, width: Any, value: Symbols) -> Any:
    return sqrt(value(square) + width * width)


def _rounded_abs(a: int, width: Any, value: Symbols) -> Any:
    return sqrt(value(a) * value(a) + width * width)


def _rounded_extreme(a: int, b: int, is_maximum: bool, width: Any, value: Symbols) -> Any:
    """The extreme plus a bump, so that nothing cancels when one side is huge."""
    first, second = value(a), value(b)
    larger, smaller = select(first < second, second, first), select(first < second, first, second)
    bump = _bump(larger - smaller, width)
    return larger + bump if is_maximum else smaller - bump


def _bump(gap: Any, width: Any) -> Any:
    return 0.5 * width * width / (sqrt(gap * gap + width * width) + gap)


def _blend(low: int, high: int, chosen: int, otherwise: int | None, width: Any, value: Symbols) -> Any:
    """`chosen` if low < high, else `otherwise`. The other side counts only near the switch, if defined."""
    first, second = value(chosen), 0.0 if otherwise is None else value(otherwise)
    r = (value(high) - value(low)) / (2 * width)
    mixed = second + (first - second) * (0.5 + r * (15 + r * r * (3 * r * r - 10)) / 16)
    sharp = select(r > 0, first, second)
    return select(abs(r) < 1, select(isnan(mixed), sharp, mixed), sharp)


def _rounded_table(node: int, argument: int, knots: Array, bends: Array, gap: float, width: Any, value: Symbols) -> Any:
    """Adds a bump at the nearest knot, which vanishes before the next begins."""
    x, middles, width = value(argument), (knots[:-1] + knots[1:]) / 2, minimum(2 * width, gap / 2)
    offset = x - lookup(x, middles, knots)
    rest = maximum(1 - select(offset < 0, -offset, offset) / width, 0.0)
    return value(node) + lookup(x, middles, bends) * width * rest**3 * (4 - rest) / 16
