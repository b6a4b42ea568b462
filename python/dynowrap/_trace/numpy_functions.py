"""Traced versions of the NumPy functions whose own code would branch on symbols or convert them to floats."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynowrap._trace import elementary, linear_algebra, tables
from dynowrap._trace.arrays import (
    FUNCTIONS,
    SymbolArray,
    as_numbers,
    elementwise,
    holds_complex,
    is_mask,
    matmul,
    objects,
    of_one_type,
    writable,
)
from dynowrap._trace.complex_numbers import choose, phase
from dynowrap._trace.elementary import UFUNCS, maximum, minimum, select


def _array(values: Any) -> Any:
    array = objects(values)
    return of_one_type(array) if array.ndim else array.view(SymbolArray)


def _converter(copies: bool, least_ndim: int = 0) -> Callable[..., Any]:
    def convert(values: Any, dtype: Any = None, *, copy: Any = copies, ndmin: int = least_ndim, **_: Any) -> Any:
        result = _array(np.array(values, dtype=object, copy=copy or None, ndmin=ndmin))
        if dtype is not None and (np.dtype(dtype) not in (float, object) or is_mask(result)):
            return result.astype(dtype)
        return result

    return convert


def _full(shape: Any, fill_value: Any, dtype: Any = None, **_: Any) -> Any:
    if dtype is not None and np.dtype(dtype) not in (float, object):
        return writable(np.full(shape, fill_value, dtype))
    return _array(np.full(shape, objects(fill_value if dtype is None else as_numbers(fill_value)), dtype=object))


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None, **_: Any) -> Any:
    dtype = dtype or (bool if is_mask(a) else complex if holds_complex(a) else float)
    return _full(np.shape(a) if shape is None else shape, fill_value, dtype)


def _filled_like(value: float) -> Callable[..., Any]:
    return lambda a, dtype=None, **options: _full_like(a, value, dtype, **options)


def _where(condition: Any, *sides: Any) -> Any:
    return elementwise(choose, condition, *sides) if sides else objects(condition).astype(bool).nonzero()


def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _piecewise(x: Any, condlist: Any, funclist: Any, *arguments: Any, **options: Any) -> Any:
    conditions = list(condlist) if np.ndim(objects(condlist)) > np.ndim(x) else [condlist]
    pieces = [piece(x, *arguments, **options) if callable(piece) else piece for piece in funclist]
    default = pieces.pop() if len(pieces) > len(conditions) else 0.0
    return _select(conditions[::-1], pieces[::-1], default)  # Here the last true condition counts.


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for function, bound in (maximum, a_min), (maximum, min), (minimum, a_max), (minimum, max):
        a = a if bound is None else elementwise(function, a, bound)
    if out is not None:
        out[...] = a
    return a


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, **options: ufunc.reduce(_array(a), axis=axis, **options)


def _dot(a: Any, b: Any) -> Any:
    return matmul(a, b) if np.ndim(a) == 2 and np.ndim(b) == 1 else np.dot(objects(a), objects(b))


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    step = (stop - start) / max(num - endpoint, 1)
    return objects([stop if 0 < k == num - 1 and endpoint else k * step + start for k in range(num)])


def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Any:
    largest, x = np.finfo(float).max, _array(x)
    replacements = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([np.isnan(x), x == np.inf, x == -np.inf], replacements, x)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return elementwise(lambda a, b: (abs(a - b) <= atol + rtol * abs(b)) & (abs(b) < np.inf) | (a == b), a, b)


def _sinc(x: Any) -> Any:
    def of_angle(y: Any) -> Any:
        # Near zero the quotient's derivatives cancel. Within this range the series' next term is below rounding.
        square = y * y
        return select(square < 1e-3, 1 - square / 6 * (1 - square / 20 * (1 - square / 42)), np.sin(y) / y)

    return elementwise(of_angle, np.multiply(np.pi, _array(x)))


def _round(a: Any, decimals: int = 0) -> Any:
    return elementwise(lambda entry: elementary.rounded(entry, decimals), a)


FUNCTIONS.update(
    {
        np.array: _converter(copies=True),
        np.asarray: _converter(copies=False),
        np.asanyarray: _converter(copies=False),
        np.ascontiguousarray: _converter(copies=False, least_ndim=1),
        np.full: _full,
        np.full_like: _full_like,
        np.zeros_like: _filled_like(0.0),
        np.ones_like: _filled_like(1.0),
        np.empty_like: _filled_like(0.0),
        np.linspace: _linspace,
        np.where: _where,
        np.select: _select,
        np.piecewise: _piecewise,
        np.clip: _clip,
        **dict.fromkeys([np.max, np.amax], _reduction(np.maximum)),
        **dict.fromkeys([np.min, np.amin], _reduction(np.minimum)),
        np.any: _reduction(np.logical_or),
        np.all: _reduction(np.logical_and),
        **dict.fromkeys([np.round, np.around], _round),
        np.dot: _dot,
        np.nan_to_num: _nan_to_num,
        np.isclose: _isclose,
        np.sinc: _sinc,
        np.i0: lambda x: elementwise(UFUNCS["i0"], x),
        np.angle: lambda z, deg=False: elementwise(phase, z) * (180 / np.pi if deg else 1.0),
        np.real: lambda z: elementwise(lambda entry: entry.real, z),
        np.imag: lambda z: elementwise(lambda entry: entry.imag, z),
        np.iscomplexobj: holds_complex,
        np.interp: tables.interp,
        np.linalg.solve: linear_algebra.solve,
        np.linalg.inv: linear_algebra.inv,
        np.linalg.det: linear_algebra.det,
        np.linalg.cholesky: linear_algebra.cholesky,
        np.linalg.norm: linear_algebra.norm,
    }
)
