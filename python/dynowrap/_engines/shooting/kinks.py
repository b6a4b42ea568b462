"""Finds the kinks of a problem's functions, and restates the functions with each rounded over a given width.

fortran/methods/shooting/continuation.f90 chooses the widths.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._formulation import Formulation
from dynowrap._trace import inline
from dynowrap._trace.elementary import isnan, logical_or, lookup, maximum, minimum, select, sqrt
from dynowrap._trace.function import Function
from dynowrap._trace.record import Op, Record, operands_of
from dynowrap._trace.tracing import Symbols

_ORDERINGS = (Op.LESS, Op.LESS_EQUAL)
_SUSPECTS = frozenset(map(int, (*_ORDERINGS, Op.ABS, Op.MINIMUM, Op.MAXIMUM, Op.SQRT, Op.HYPOT, Op.LOOKUP)))


class _Kink(NamedTuple):
    rounded: Callable[[Any, Symbols], Any]  # From the width.
    left: int  # The kink lies where this node equals `right`, or is zero.
    right: int | None = None
    sides: tuple[int, int | None] | None = None  # Of a branch: its values for left > right, and otherwise; None is 0.


class Kinks:
    """Those that the unknowns move. Kinks at fixed times are mesh nodes instead.

    A rounded problem has further parameters: each kink's width, then each one's bend, which only a branch uses.
    """

    def __init__(self, formulation: Formulation) -> None:
        f = formulation
        self._found: dict[Function, tuple[int, dict[int, _Kink]]] = {}
        self.is_branch: list[bool] = []
        for function in f.functions:
            record = function.record
            if record is None or function is f.initial or not record.uses_any(_SUSPECTS):
                continue
            if kinks := _kinks_of(record, [False, *[True] * (f.n + f.m), *f.p.free.tolist()]):
                self._found[function] = len(self.is_branch), kinks
                self.is_branch += [kink.sides is not None for kink in kinks.values()]
        self.count = len(self.is_branch)

    def inline(self, function: Function, inputs: list[Any], parameters: Sequence[Any]) -> list[Any]:
        assert function.record is not None
        first, kinks = self._found.get(function, (0, {}))
        changes = {
            node: partial(_rounded, kink, parameters[k], parameters[self.count + k])
            for k, (node, kink) in enumerate(kinks.items(), first)
        }
        return inline(function.record, inputs, changes)

    def probe(self, inputs: list[Any]) -> list[Any]:
        """For each kink its argument, and the difference between the sides of its branch."""
        terms = []
        for function, (_, kinks) in self._found.items():
            assert function.record is not None
            nodes = [node for kink in kinks.values() for node in (kink.left, kink.right, *(kink.sides or (None, None)))]
            values = inline(replace(function.record, outputs=np.array([node or 0 for node in nodes])), inputs)
            terms += [0.0 if node is None else value for node, value in zip(nodes, values, strict=True)]
        return [first - second for first, second in zip(terms[::2], terms[1::2], strict=True)]


def _kinks_of(record: Record, varies: list[bool]) -> dict[int, _Kink]:
    rows = record.rows()
    for op, *fields in rows[record.n_in :]:
        varies.append(any([varies[node] for node in operands_of(op, fields)]))
    kinks: dict[int, _Kink] = {}
    smoothed = _smoothed_by_powers(record, rows)
    for node, (op, a, b, c) in enumerate(rows):
        if not varies[node] or node in smoothed:
            continue
        if op == Op.ABS:
            kinks[node] = _Kink(partial(_rounded_abs, a), a)
        elif op in (Op.MINIMUM, Op.MAXIMUM):
            kinks[node] = _Kink(partial(_rounded_extreme, a, b, op == Op.MAXIMUM), a, b)
        elif op == Op.SQRT and _is_sum_of_squares(record, rows, a):
            kinks[node] = _Kink(partial(_rounded_norm, a), node)
        elif op == Op.SELECT and rows[a][0] == Op.EQUAL and rows[c][0] == Op.SQRT and rows[a][1] == rows[c][1]:
            kinks[node] = _Kink(partial(_rounded_norm, rows[c][1]), node)  # As `norm` is traced.
        elif op == Op.HYPOT:
            kinks[node] = _Kink(partial(_rounded_hypot, a, b), node)
        elif op == Op.SELECT and rows[a][0] in _ORDERINGS and varies[a]:
            _, low, high, _ = rows[a]
            if {b, c} == {low, high}:
                kinks[node] = _Kink(partial(_rounded_extreme, b, c, b == high), high, low)
            else:
                kinks[node] = _Kink(partial(_blend, low, high, b, c), high, low, (b, c))
        elif op == Op.MULTIPLY and (kink := _product_kink(record, rows, varies, node)):
            kinks[node] = kink
    return kinks


def _smoothed_by_powers(record: Record, rows: list[list[int]]) -> set[int]:
    """Kinks at a value of zero that are only squared or cubed, as in `max(x, 0) ** 3`, whose slope is smooth."""

    def number(node: int) -> float | None:
        return float(record.constants[rows[node][1]]) if rows[node][0] == Op.CONSTANT else None

    def is_zero(node: int) -> bool:
        return number(rows[node][1] if rows[node][0] == Op.OR_ELSE else node) == 0

    found = {
        node
        for node, (op, a, b, _) in enumerate(rows)
        if op == Op.ABS or (op in (Op.MINIMUM, Op.MAXIMUM) and (is_zero(a) or is_zero(b)))
    }
    for op, *fields in rows[record.n_in :] if found else ():
        is_square = op == Op.MULTIPLY and fields[0] == fields[1]
        if not is_square and not (op == Op.POWER and (number(fields[1]) or 0) >= 2):
            found.difference_update(operands_of(op, fields))
    return found.difference(record.outputs.tolist())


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


def _rounded_hypot(a: int, b: int, width: Any, value: Symbols) -> Any:
    return sqrt(value(a) * value(a) + value(b) * value(b) + width * width)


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
