"""What a traced copy of a function finds in place of `math`, some builtins, and parts of NumPy and SciPy."""

import builtins
import functools
import math
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np

from dynowrap._trace import elementary, linear_algebra, tables
from dynowrap._trace.arrays import InputArray, call_library, elementwise, has_symbols, objects, symbolic
from dynowrap._trace.elementary import UFUNCS, Scalar, select
from dynowrap._trace.symbol import Symbol, is_live

_MAX_DEGREE = 5  # Of an interp1d; SciPy names its kinds up to 3.
_DOMAINS: dict[str, Callable[..., Scalar]] = {
    "sqrt": lambda a: a >= 0,
    **dict.fromkeys(["log", "log2", "log10"], lambda a, *_: a > 0),
    "log1p": lambda a: a > -1,
    **dict.fromkeys(["asin", "acos"], lambda a: abs(a) <= 1),
    "acosh": lambda a: a >= 1,
    "atanh": lambda a: abs(a) < 1,
    "pow": lambda a, b: (a >= 0) | (b == elementary.floor(b)),
    "exp": lambda a: a <= math.log(sys.float_info.max),
}
_MATH: dict[str, Callable[..., Scalar]] = {
    **{name: function for name, function in UFUNCS.items() if hasattr(math, name)},
    **{"a" + name[3:]: function for name, function in UFUNCS.items() if name.startswith("arc")},
    "log": lambda a, base=None: elementary.log(a) / (1.0 if base is None else elementary.log(base)),
    "pow": elementary.power,
    "remainder": lambda a, b: a - b * elementary.rint(a / b),
    "dist": lambda p, q: elementary.hypot(*(a - b for a, b in zip(p, q, strict=True))),
    "isclose": lambda a, b, *, rel_tol=1e-9, abs_tol=0.0: (
        abs(a - b) <= elementary.maximum(rel_tol * elementary.maximum(abs(a), abs(b)), abs_tol)
    ),
}


def _might_catch(frame: FrameType | None) -> bool:
    """Whether a traced copy on the stack has a `try`. The copies are known by their own builtins."""
    while frame:
        if frame.f_code.co_exceptiontable and frame.f_builtins is not vars(builtins):
            return True
        frame = frame.f_back
    return False


def _math_function(name: str) -> Callable[..., Scalar]:
    plain, traced, domain = getattr(math, name), _MATH[name], _DOMAINS.get(name)

    def function(*arguments: Any, **options: Any) -> Scalar:
        if not has_symbols(arguments):
            return plain(*arguments, **options)
        if name != "dist":
            arguments = tuple(a.item() if isinstance(a, np.ndarray) else a for a in arguments)
        # Where `math` raises, the tape gives NaN. That is the same to a solver, unless the function handles the error.
        if domain and _might_catch(sys._getframe(1)) and not domain(*arguments):
            raise OverflowError("math range error") if name == "exp" else ValueError("math domain error")
        return traced(*arguments, **options)

    return function


def _extreme(plain: Callable[..., Any], pair: Callable[..., Scalar]) -> Callable[..., Any]:
    def function(*arguments: Any, **options: Any) -> Any:
        values = list(arguments[0] if len(arguments) == 1 else arguments)
        if "key" not in options and any(map(is_live, values)):
            return functools.reduce(pair, [a.item() if isinstance(a, np.ndarray) else a for a in values])
        return plain(values, **options)

    return function


def _fsum(terms: Any) -> Scalar:
    terms = list(terms)
    return sum(terms) if has_symbols(terms) else math.fsum(terms)


def _isinstance(value: Any, kinds: Any) -> bool:
    return isinstance(np.float64(0) if type(value) is Symbol else value, kinds)


STAND_INS: dict[int, Callable[..., Any]] = {
    **{id(getattr(math, name)): _math_function(name) for name in _MATH if hasattr(math, name)},
    id(math.fsum): _fsum,
    id(min): _extreme(min, elementary.minimum),
    id(max): _extreme(max, elementary.maximum),
    id(isinstance): _isinstance,
}


class Replaced:
    """An object of a library with its call replaced where the arguments hold symbols."""

    def __init__(self, original: Any, traced: Callable[..., Any]) -> None:
        self._original, self._traced = original, traced

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if has_symbols((*arguments, *options.values())):
            return self._traced(*arguments, **options)
        return call_library(self._original, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


def library_function(function: Any) -> Callable[..., Any]:
    """A function of NumPy or SciPy whose arrays of floats come out able to take symbols."""
    name, home = getattr(function, "__name__", ""), getattr(function, "__module__", None) or ""
    if home.startswith("scipy.linalg") and name in ("solve", "inv", "det", "norm"):
        return Replaced(function, getattr(linear_algebra, name))
    if isinstance(function, np.ufunc):  # Plain arrays of objects and lists would not reach our loops.
        return Replaced(function, lambda *inputs, **options: function(*map(_operand, inputs), **options))
    return functools.partial(call_library, function)


def _operand(value: Any) -> Any:
    is_container = isinstance(value, (list, tuple, np.ndarray)) and not isinstance(value, InputArray)
    return symbolic(objects(value)) if is_container and has_symbols(value) else value


def scipy_object(value: Any) -> Any:
    """A stand-in for an interpolator of one variable or a sparse matrix; anything else as it is."""
    home = type(value).__module__
    if home.startswith("scipy.sparse") and hasattr(value, "toarray") and math.prod(value.shape) <= 10**7:
        return _Sparse(value)
    if not home.startswith("scipy.interpolate"):
        return value
    from scipy import interpolate

    if isinstance(value, interpolate.PPoly) and value.c.ndim == 2:
        return Replaced(value, lambda x, nu=0: _spline(value.derivative(nu), x))
    if isinstance(value, interpolate.BSpline) and value.c.ndim == 1:
        return Replaced(value, lambda x, nu=0: _spline(_pieces(value).derivative(nu), x))
    if isinstance(value, interpolate.interp1d) and value.y.ndim == 1:
        return Replaced(value, functools.partial(_interp1d, value))
    return value


class _Sparse:
    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def dot(self, other: Any) -> Any:
        return self._matrix.toarray() @ _operand(other)

    __matmul__ = dot

    def __getattr__(self, name: str) -> Any:
        return getattr(self._matrix, name)


def _pieces(spline: Any) -> Any:
    """A B-spline on its base interval, in powers of the distance from each knot."""
    from scipy.interpolate import PPoly

    knots = np.unique(spline.t[spline.k : len(spline.t) - spline.k])
    rows = [spline(knots[:-1], order).ravel() / math.factorial(order) for order in range(spline.k, -1, -1)]
    return PPoly(np.array(rows), knots, spline.extrapolate)


def _spline(pieces: Any, x: Any) -> Any:
    first, last = pieces.x[[0, -1]].tolist()
    if first > last:
        raise ValueError("the knots of a spline do not ascend")

    def at(point: Scalar) -> Scalar:
        if pieces.extrapolate == "periodic":
            point = first + (point - first) % (last - first)
        value = tables.piecewise_polynomial(point, pieces.x[1:-1], pieces.x[:-1], pieces.c)
        return value if pieces.extrapolate else select((point < first) | (point > last), math.nan, value)

    return elementwise(at, x)


def _interp1d(table: Any, x: Any) -> Any:
    inside = _interp1d_inside(table, x)
    if isinstance(table.fill_value, str):  # "extrapolate", which some kinds cannot do to the left.
        return np.where(_operand(x) < table.x[0], math.nan, inside) if np.isnan(table(table.x[0] - 1)) else inside
    below, above = (math.nan, math.nan) if table.bounds_error else table(table.x[[0, -1]] + [-math.inf, math.inf])
    return np.where(_operand(x) < table.x[0], below, np.where(_operand(x) > table.x[-1], above, inside))


def _interp1d_inside(table: Any, x: Any) -> Any:
    """SciPy has no public record of the kind, so the values at more points than fix a piece must tell it."""
    from scipy.interpolate import make_interp_spline

    values = table(probes := np.linspace(table.x[:-1], table.x[1:], _MAX_DEGREE + 2))
    if np.array_equal(values, table.y[np.searchsorted(table.x[1:], probes, side="right")]):
        return elementwise(lambda point: tables.lookup(point, table.x[1:], table.y), x)
    for degree in range(1, min(_MAX_DEGREE + 1, len(table.x))):
        spline = make_interp_spline(table.x, table.y, degree)
        if np.abs(spline(probes) - values).max() <= 64 * np.spacing(np.abs(values).max()):
            return _spline(_pieces(spline), x)
    raise ValueError("this kind of interp1d has no traced version")
