"""Interpolation in tables, at a symbol."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynowrap._base.basis import Array
from dynowrap._trace.arrays import elementwise, has_symbols, objects
from dynowrap._trace.elementary import Scalar, or_else, select, undefined_with
from dynowrap._trace.record import Op
from dynowrap._trace.symbol import is_live, is_surely_finite, symbol_at
from dynowrap._trace.tape import Untraceable


def lookup(x: Scalar, knots: Array, values: Array) -> Scalar:
    """`values[i]`, where i counts the ascending `knots` at or below `x`."""
    if not is_live(x) or not len(knots):
        return float(values[np.searchsorted(knots, float(x), side="right") if len(knots) else 0])
    start = x.tape.table(knots.tolist() + values.tolist())
    return symbol_at(x.tape, x.tape.append(Op.LOOKUP, x.node, start, len(knots)))


def steps(x: Scalar, knots: Array, values: Array) -> Scalar:
    """A lookup that keeps NaN."""
    return undefined_with(x, lookup(x, knots, values))


def piecewise_polynomial(x: Scalar, knots: Array, origins: Array, coefficients: Sequence[Array]) -> Scalar:
    """On each piece of a lookup, a polynomial in the distance from that piece's origin; highest power first."""
    distance, result = x - lookup(x, knots, origins), lookup(x, knots, coefficients[0])
    for row in coefficients[1:]:
        result = result * distance + lookup(x, knots, row)
    return result if len(coefficients) > 1 else undefined_with(x, result)


def interp(x: Any, xp: ArrayLike, fp: ArrayLike, left: Any = None, right: Any = None, period: Any = None) -> Any:
    """`np.interp`, in which the table too may hold symbols."""
    if period is not None:
        wrapped = np.asarray(xp, dtype=float) % abs(period)
        order = np.argsort(wrapped)[[-1, *range(len(wrapped)), 0]]
        turns = np.array([-1, *[0] * len(wrapped), 1])
        return interp(objects(x) % abs(period), wrapped[order] + turns * abs(period), objects(fp)[order])
    if has_symbols([xp, fp]):
        knots, values, between = objects(xp), objects(fp), _between_symbols
    else:
        knots, values, between = np.asarray(xp, dtype=float), np.asarray(fp, dtype=float), _between_numbers

    def at(point: Scalar) -> Scalar:
        result = between(point, knots, values)
        result = result if left is None else select(point < knots[0], left, result)
        return result if right is None else select(point > knots[-1], right, result)

    return elementwise(at, x)


def _between_numbers(x: Scalar, knots: Any, values: Any) -> Scalar:
    gaps = np.diff(knots)
    if np.any(gaps < 0) or not np.isfinite([knots, values]).all():
        raise Untraceable("the points of a table for np.interp do not ascend, or are not all finite")
    slopes = np.zeros(len(knots) + 1)
    np.divide(np.diff(values), gaps, out=slopes[1:-1], where=gaps > 0)
    origins, starts = (np.concatenate([column[:1], column]) for column in (knots, values))
    if len(knots) == 1:
        return values[0]
    result = piecewise_polynomial(x, knots, origins, [slopes, starts])
    return result if is_surely_finite(x) else or_else(result, steps(x, knots[:1], values[[0, -1]]))  # At infinity.


def _between_symbols(x: Scalar, knots: Any, values: Any) -> Scalar:
    result = values[-1]
    for i in reversed(range(len(knots) - 1)):
        line = values[i] + np.divide(values[i + 1] - values[i], knots[i + 1] - knots[i]) * (x - knots[i])
        result = select(x < knots[i + 1], line, result)
    return undefined_with(x, select(x < knots[0], values[0], result))
