"""Traced versions of SciPy's interpolators and sparse matrices."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynowrap._trace import tables
from dynowrap._trace.arrays import call_library, elementwise, numeric, objects, symbolic
from dynowrap._trace.elementary import Scalar, clip, lookup, or_else, select
from dynowrap._trace.origins import might_catch
from dynowrap._trace.stand_ins import Replaced, operand
from dynowrap._trace.tape import Untraceable

_MAX_DEGREE = 5  # Of an interp1d; SciPy names its kinds up to 3.
_MAX_DENSE = 10**7  # Entries of a sparse matrix, zeros included.
_DEGREES = {"linear": 1, "slinear": 1, "slinear_legacy": 1, "cubic": 3, "cubic_legacy": 3, "quintic": 5}
_EXTRAPOLATE, _ZERO, _RAISE, _HOLD = range(4)  # FITPACK's `ext`.


def scipy_object(value: Any) -> Any:
    """A stand-in for an interpolator or a sparse matrix; anything else as it is."""
    home = type(value).__module__
    if home.startswith("scipy.sparse") and hasattr(value, "toarray") and math.prod(value.shape) <= _MAX_DENSE:
        return _Sparse(value)
    if not home.startswith("scipy.interpolate"):
        return value
    from scipy import interpolate

    if isinstance(value, interpolate.PPoly):
        return _Interpolator(value, lambda x, nu=0: _spline(value.derivative(nu), x))
    if isinstance(value, interpolate.BPoly):
        pieces = interpolate.PPoly.from_bernstein_basis(value)
        return _Interpolator(value, lambda x, nu=0: _spline(pieces.derivative(nu), x))
    if isinstance(value, interpolate.BSpline):
        return _Interpolator(value, lambda x, nu=0: _spline(_pieces(value).derivative(nu), x))
    if isinstance(value, interpolate.UnivariateSpline):
        return _Interpolator(value, functools.partial(_univariate, value))
    if isinstance(value, interpolate.interp1d):
        return _Interpolator(value, functools.partial(_interp1d if value.y.ndim == 1 else _interp1d_columns, value))
    if isinstance(value, interpolate.BivariateSpline):
        stand_in = _Interpolator(value, functools.partial(_bivariate, value))
        vars(stand_in)["ev"] = Replaced(value.ev, functools.partial(_bivariate, value, grid=False))
        return stand_in
    if isinstance(value, interpolate.RegularGridInterpolator):
        return _Interpolator(value, functools.partial(_on_grid, value))
    return value


def interpolation_function(function: Any) -> Callable[..., Any]:
    """For a function or class of `scipy.interpolate`: what it makes can be traced in turn."""
    if function.__name__ in ("splev", "interpn"):
        return Replaced(function, _splev if function.__name__ == "splev" else _interpn)
    return lambda *arguments, **options: scipy_object(call_library(function, *arguments, **options))


class _Interpolator(Replaced):
    def __getattr__(self, name: str) -> Any:
        found = super().__getattr__(name)
        return interpolation_function(found) if name.endswith("derivative") else found


class _Sparse:
    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def dot(self, other: Any) -> Any:
        return self._matrix.toarray() @ operand(other)

    __matmul__ = dot

    def __getattr__(self, name: str) -> Any:
        return getattr(self._matrix, name)


def _pieces(spline: Any) -> Any:
    """A B-spline on its base interval, in powers of the distance from each knot."""
    from scipy.interpolate import BSpline, PPoly

    base = spline.t[spline.k : len(spline.t) - spline.k]
    knots = np.unique(base)
    if base[-2] == base[-1]:  # A last piece of no length holds at the end and beyond, as in a zero-order hold.
        knots = np.append(knots, knots[-1])
    upright = BSpline(spline.t, spline.c, spline.k)
    rows = [upright(knots[:-1], order) / math.factorial(order) for order in range(spline.k, -1, -1)]
    if base[0] == base[1] and spline.extrapolate is True:
        raise Untraceable("the first piece of a spline has no length")
    return PPoly.construct_fast(np.array(rows), knots, spline.extrapolate, spline.axis)


def _spline(pieces: Any, x: Any) -> Any:
    first, last = pieces.x[[0, -1]].tolist()
    if first > last:
        raise Untraceable("the knots of a spline do not ascend")

    def at(point: Scalar, coefficients: Any) -> Scalar:
        if pieces.extrapolate == "periodic":
            point = first + (point - first) % (last - first)
        value = tables.piecewise_polynomial(point, pieces.x[1:-1], pieces.x[:-1], coefficients)
        return value if pieces.extrapolate else select((point < first) | (point > last), math.nan, value)

    def column(index: tuple[int, ...]) -> Any:
        return elementwise(functools.partial(at, coefficients=pieces.c[:, :, *index]), x)

    return _gathered(column, pieces.c.shape[2:], pieces.axis)


def _gathered(column: Callable[[tuple[int, ...]], Any], shape: tuple[int, ...], axis: int) -> Any:
    """The values of a table whose entries have this shape. Those of the argument go in at `axis`."""
    columns = objects([objects(column(index)).tolist() for index in np.ndindex(shape)])
    own = range(len(shape), len(shape) + columns.ndim - 1)
    return symbolic(np.moveaxis(columns.reshape(shape + columns.shape[1:]), own, range(axis, axis + len(own))))


def _univariate(spline: Any, x: Any, nu: int = 0, ext: int | None = None) -> Any:
    knots, coefficients = spline.get_knots(), spline.get_coeffs()
    degree = len(coefficients) - len(knots) + 1
    return _splev(x, (np.pad(knots, degree, "edge"), coefficients, degree), nu, spline.ext if ext is None else ext)


def _splev(x: Any, tck: Any, der: int = 0, ext: int = _EXTRAPOLATE) -> Any:
    from scipy.interpolate import BSpline

    spline = BSpline(*numeric(tck)) if isinstance(tck, (tuple, list)) else tck
    pieces = _pieces(spline).derivative(der)
    x, (first, last) = operand(x), pieces.x[[0, -1]].tolist()
    if ext not in range(4) or (ext == _HOLD and der) or (ext == _RAISE and might_catch(sys._getframe(2))):
        raise Untraceable(f"this use of ext={ext!r} has no traced version")
    inside = _spline(pieces, np.clip(x, first, last) if ext == _HOLD else x)
    if ext in (_EXTRAPOLATE, _HOLD):
        return inside
    return np.where((x < first) | (x > last), 0.0 if ext == _ZERO else math.nan, inside)


def _bivariate(spline: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    """FITPACK holds the arguments within the table."""
    edges = [np.unique(knots) for knots in spline.get_knots()]
    degrees = [spline.degrees[0] - dx, spline.degrees[1] - dy]
    table = tables.Cells(lambda points: spline.ev(points[..., 0], points[..., 1], dx, dy), edges, degrees)
    if grid:
        x, y = objects(x).reshape(-1, 1), objects(y).reshape(1, -1)
    return elementwise(lambda *point: table([clip(z, e[0], e[-1]) for z, e in zip(point, edges, strict=True)]), x, y)


def _on_grid(table: Any, xi: Any, method: str | None = None) -> Any:
    method, edges = method or table.method, [np.asarray(axis, dtype=float) for axis in table.grid]
    if method not in _DEGREES or min(map(len, edges)) < 2 or (table.bounds_error and might_catch(sys._getframe(2))):
        raise Untraceable(f"this use of a table with the method {method!r} has no traced version")
    if type(xi) is tuple:
        points = np.stack(np.broadcast_arrays(*map(objects, xi)), axis=-1)
    else:
        points = objects(xi) if objects(xi).ndim > 1 else objects(xi).reshape(-1, len(edges))
    beyond = math.nan if table.bounds_error else table.fill_value

    def column(index: tuple[int, ...]) -> Any:
        cells = tables.Cells(lambda z: table(z, method)[..., *index], edges, [_DEGREES[method]] * len(edges))
        return elementwise(lambda *point: _filled(cells(point), point, edges, beyond), *np.moveaxis(points, -1, 0))

    return _gathered(column, table.values.shape[len(edges) :], 0)


def _filled(value: Scalar, point: Sequence[Scalar], edges: Sequence[Any], beyond: float | None) -> Scalar:
    for z, knots in zip(point, edges, strict=True):
        value = value if beyond is None else select((z < knots[0]) | (z > knots[-1]), float(beyond), value)
    return value


def _interpn(points: Any, values: Any, xi: Any, *arguments: Any, **options: Any) -> Any:
    from scipy.interpolate import RegularGridInterpolator

    found = _on_grid(RegularGridInterpolator(numeric(points), numeric(values), *arguments, **options), xi)
    return np.atleast_1d(found)


def _interp1d_columns(table: Any, x: Any) -> Any:
    from scipy.interpolate import interp1d

    values = np.moveaxis(table.y, table.axis, -1)
    probes = np.linspace(table.x[:-1], table.x[1:], _MAX_DEGREE + 2).ravel()
    expected = np.moveaxis(table(probes), table.axis, -1)
    if np.ndim(table.fill_value) > isinstance(table.fill_value, tuple):
        raise Untraceable("an interp1d with a `fill_value` for each column has no traced version")
    beyond = {"bounds_error": table.bounds_error, "fill_value": table.fill_value}
    for kind in "previous", *range(min(_MAX_DEGREE + 1, len(table.x))):
        like = functools.partial(interp1d, table.x, kind=kind, **beyond)
        if np.abs(like(values)(probes) - expected).max() <= 64 * np.spacing(np.abs(expected).max()):
            break
    else:
        raise Untraceable("this kind of interp1d has no traced version")
    return _gathered(lambda index: _interp1d(like(values[index]), x), values.shape[:-1], table.axis)


def _interp1d(table: Any, x: Any) -> Any:
    if table.bounds_error and might_catch(sys._getframe(2)):
        outside = np.any((operand(x) < table.x[0]) | (operand(x) > table.x[-1]))
        table(math.inf if outside else table.x[0])  # Raises SciPy's own error.
    inside = _interp1d_inside(table, x)
    if isinstance(table.fill_value, str):  # "extrapolate", which some kinds cannot do to the left.
        return np.where(operand(x) < table.x[0], math.nan, inside) if np.isnan(table(table.x[0] - 1)) else inside
    below, above = (math.nan, math.nan) if table.bounds_error else table(table.x[[0, -1]] + [-math.inf, math.inf])
    return np.where(operand(x) < table.x[0], below, np.where(operand(x) > table.x[-1], above, inside))


def _last_at_nan(x: Scalar, knots: Any, values: Any) -> Scalar:
    return lookup(or_else(x, math.inf), knots, values)


def _interp1d_inside(table: Any, x: Any) -> Any:
    """SciPy has no public record of the kind, so the values at more points than fix a piece must tell it."""
    from scipy.interpolate import make_interp_spline

    values = table(probes := np.linspace(table.x[:-1], table.x[1:], _MAX_DEGREE + 2))
    if np.array_equal(values, table.y[np.searchsorted(table.x[1:], probes, side="right")]):
        held = tables.steps if np.isnan(table(math.nan)) else _last_at_nan
        return elementwise(lambda point: held(point, table.x[1:], table.y), x)
    for degree in range(1, min(_MAX_DEGREE + 1, len(table.x))):
        spline = make_interp_spline(table.x, table.y, degree)
        if np.abs(spline(probes) - values).max() <= 64 * np.spacing(np.abs(values).max()):
            return _spline(_pieces(spline), x)
    raise Untraceable("this kind of interp1d has no traced version")
