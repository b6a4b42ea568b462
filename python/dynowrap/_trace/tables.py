"""Interpolation in tables, at a symbol."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynowrap._base.basis import Array
from dynowrap._trace.arrays import elementwise, has_symbols, objects
from dynowrap._trace.elementary import Scalar, lookup, or_else, select, undefined_with
from dynowrap._trace.symbol import is_surely_finite
from dynowrap._trace.tape import Untraceable

MAX_COEFFICIENTS = 2_000_000  # Of a table in several variables: 32 MB in each copy of the tape.


def steps(x: Scalar, knots: Array, values: Array) -> Scalar:
    """A lookup that keeps NaN."""
    return undefined_with(x, lookup(x, knots, values))


def piecewise_polynomial(x: Scalar, knots: Array, origins: Array, coefficients: Sequence[Array]) -> Scalar:
    """On each piece of a lookup, a polynomial in the distance from that piece's origin; highest power first."""
    distance, result = x - lookup(x, knots, origins), lookup(x, knots, coefficients[0])
    for row in coefficients[1:]:
        result = result * distance + lookup(x, knots, row)
    return result if len(coefficients) > 1 else undefined_with(x, result)


class Cells:
    """A function of several variables that is a polynomial of the given degrees in each cell of a grid.

    Its coefficients come from samples inside each cell, so any such interpolator serves as it is.
    """

    def __init__(self, function: Callable[[Array], Array], edges: Sequence[Array], degrees: Sequence[int]) -> None:
        self._edges, self._counts = edges, [len(knots) - 1 for knots in edges]
        if math.prod(self._counts) * math.prod(degree + 1 for degree in degrees) > MAX_COEFFICIENTS:
            raise Untraceable(f"a table needs more than {MAX_COEFFICIENTS:,} coefficients")
        nodes = [np.polynomial.chebyshev.chebpts1(degree + 1) / 2 for degree in degrees]
        axes = [(_middles(e) + np.outer(at, np.diff(e))).ravel() for at, e in zip(nodes, edges, strict=True)]
        values = function(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
        if not np.isfinite(values).all():
            raise Untraceable("the values of a table are not all finite")
        values = values.reshape([size for at, n in zip(nodes, self._counts, strict=True) for size in (len(at), n)])
        for k, at in enumerate(nodes):  # Each turn puts the powers of one more variable after those done.
            values = np.moveaxis(np.tensordot(np.linalg.inv(np.vander(at)), values, (1, 2 * k)), 0, k)
        self._coefficients = values.reshape(*map(len, nodes), -1)

    def __call__(self, point: Sequence[Scalar]) -> Scalar:
        cell: Scalar = 0.0
        offsets = []
        for x, knots, count in zip(point, self._edges, self._counts, strict=True):
            cell = cell * count + lookup(x, knots[1:-1], np.arange(float(count)))
            offsets.append((x - lookup(x, knots[1:-1], _middles(knots))) / lookup(x, knots[1:-1], np.diff(knots)))
        return _nested(self._coefficients, cell, offsets)


def _middles(knots: Array) -> Array:
    return (knots[:-1] + knots[1:]) / 2


def _nested(coefficients: Array, cell: Scalar, offsets: list[Scalar]) -> Scalar:
    """Horner's rule in one variable after the other."""
    if not offsets:
        return lookup(cell, np.arange(1.0, len(coefficients)), coefficients)
    result = _nested(coefficients[0], cell, offsets[1:])
    for row in coefficients[1:]:
        result = result * offsets[0] + _nested(row, cell, offsets[1:])
    return result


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
