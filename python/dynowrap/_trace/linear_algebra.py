"""`np.linalg` on small matrices of symbols. Pivots are chosen when the tape runs, not when it is recorded."""

import functools
from typing import Any

import numpy as np

from dynowrap._trace.arrays import as_numbers, elementwise, has_symbols, holds_complex, matmul, objects, symbolic
from dynowrap._trace.elementary import Scalar, divide, select, sqrt
from dynowrap._trace.symbol import is_live
from dynowrap._trace.tape import Untraceable

MAX_ORDER = 40
_MAX_EXPANDED = 8


def _square(a: Any) -> list[list[Scalar]]:
    matrix = objects(a)
    if matrix.ndim != 2 or len(matrix) > MAX_ORDER:
        raise Untraceable(f"it factorises a variable matrix of shape {matrix.shape}; the limit is order {MAX_ORDER}")
    return matrix.tolist()


def _is_zero(entry: Scalar) -> bool:
    return not is_live(entry) and entry == 0


def _eliminate(rows: list[list[Scalar]]) -> Scalar:
    """Make the leading square of `rows` upper triangular, and return the sign of the permutation."""
    sign = 1.0
    for k, pivot in enumerate(rows):
        below = [row for row in rows[k + 1 :] if not _is_zero(row[k])]
        for row in below:
            swap = _is_zero(pivot[k]) or abs(pivot[k]) < abs(row[k])
            sign = select(swap, -sign, sign)
            for j in range(k, len(row)):
                pivot[j], row[j] = select(swap, row[j], pivot[j]), select(swap, pivot[j], row[j])
        for row in below:
            factor = divide(row[k], pivot[k])
            for j in range(k + 1, len(row)):
                if not _is_zero(pivot[j]):
                    row[j] = row[j] - factor * pivot[j]
    return sign


def solve(a: Any, b: Any) -> Any:
    if not has_symbols(a):
        return matmul(np.linalg.inv(np.asarray(a, dtype=complex if holds_complex(a) else float)), b)
    right = objects(b)
    rows = [row + extra for row, extra in zip(_square(a), right.reshape(len(right), -1).tolist(), strict=True)]
    _eliminate(rows)
    n = len(rows)
    for k, row in reversed(list(enumerate(rows))):
        for j in range(n, len(row)):
            known = sum(row[i] * rows[i][j] for i in range(k + 1, n) if not _is_zero(row[i]))
            row[j] = divide(row[j] - known, row[k])
    return symbolic(objects([row[n:] for row in rows]).reshape(right.shape))


def inv(a: Any) -> Any:
    return solve(a, np.eye(len(a)))


def det(a: Any) -> Scalar:
    """By minors while that is affordable, since they also hold at a singular matrix."""
    rows = _square(a)
    if len(rows) > _MAX_EXPANDED:
        sign = _eliminate(rows)
        return functools.reduce(lambda product, k: product * rows[k][k], range(len(rows)), sign)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Scalar:
        if not columns:
            return 1.0
        row = rows[-len(columns)]
        return sum((-1) ** i * row[j] * minor(columns[:i] + columns[i + 1 :]) for i, j in enumerate(columns))

    return minor(tuple(range(len(rows))))


def cholesky(a: Any) -> Any:
    rows = _square(a)
    factor = np.zeros((len(rows), len(rows))).astype(object)
    for i, row in enumerate(rows):
        for j in range(i + 1):
            rest = row[j] - factor[i, :j] @ factor[j, :j]
            factor[i, j] = sqrt(rest) if i == j else divide(rest, factor[j, j])
    return symbolic(factor)


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    entries = objects(elementwise(abs, x) if holds_complex(x) else as_numbers(x))
    if (np.size(axis) == 2 or (entries.ndim == 2 and axis is None)) and ord not in (None, "fro"):
        if ord not in (1, np.inf) or axis is not None:
            raise Untraceable(f"the matrix norm of order {ord!r} has no traced version")
        return np.abs(symbolic(entries)).sum(axis=0 if ord == 1 else 1).max(keepdims=keepdims)
    if ord in (None, 2, "fro"):
        # The slope at the origin is taken as zero, so that drag, v |v|, has a derivative at rest.
        squares = symbolic(entries * entries).sum(axis=axis, keepdims=keepdims)
        return elementwise(lambda square: select(square == 0, 0.0, sqrt(square)), squares)
    sizes = np.abs(symbolic(entries))
    if ord == 0:
        return (sizes != 0).sum(axis=axis, keepdims=keepdims)
    if abs(ord) == np.inf:
        return (sizes.max if ord > 0 else sizes.min)(axis=axis, keepdims=keepdims)
    return (sizes**ord).sum(axis=axis, keepdims=keepdims) ** (1 / ord)
