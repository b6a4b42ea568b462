"""What a traced copy of a function finds in place of `math`, some builtins, and parts of NumPy and SciPy."""

import cmath
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from dynowrap._trace import complex_numbers, elementary, linear_algebra
from dynowrap._trace.arrays import InputArray, call_library, has_symbols, objects, of_one_type
from dynowrap._trace.definedness import may_have_raised
from dynowrap._trace.elementary import TO_INTEGER, UFUNCS, Scalar, maximum, minimum, or_else, remainder, select
from dynowrap._trace.kinds import NUMBER, one_of
from dynowrap._trace.origins import might_catch
from dynowrap._trace.symbol import Symbol, as_number, as_numpy, as_python, is_live, kind_of, of_kind

_LARGEST_EXPONENT = math.log(sys.float_info.max)
# Where each function raises ValueError. None does for NaN.
_OUTSIDE: dict[str, Callable[..., Scalar]] = {
    "sqrt": lambda a: a < 0,
    **dict.fromkeys(["log2", "log10"], lambda a: a <= 0),
    "log": lambda a, base=math.e: (a <= 0) | (base <= 0),
    "log1p": lambda a: a <= -1,
    **dict.fromkeys(["gamma", "lgamma"], lambda a: (a <= 0) & (a == elementary.floor(a))),
    **dict.fromkeys(["asin", "acos"], lambda a: abs(a) > 1),
    "acosh": lambda a: a < 1,
    "atanh": lambda a: abs(a) >= 1,
    "pow": lambda a, b: (a < 0) & (b > elementary.floor(b)) | (a == 0) & (b < 0),
    **dict.fromkeys(["fmod", "remainder"], lambda a, b: b == 0),
}
_OVERFLOWS: dict[str, Callable[..., Scalar]] = {
    **dict.fromkeys(["exp", "expm1"], lambda a: a > _LARGEST_EXPONENT),
    **dict.fromkeys(["sinh", "cosh"], lambda a: abs(a) > math.acosh(sys.float_info.max)),
    "gamma": lambda a: abs(UFUNCS["gamma"](a)) == math.inf,
    "exp2": lambda a: a >= sys.float_info.max_exp,
    "pow": lambda a, b: abs(elementary.power(a, b)) == math.inf,
}


def _nearest_remainder(a: Scalar, b: Scalar) -> Scalar:
    """`math.remainder`. Each step is exact, and at a tie the quotient is even."""
    size, period = select(a < 0, -a, a), abs(b)
    rest = remainder(size, period)
    up = select(rest == period - rest, remainder(size, 2 * period) > period, rest > period - rest)
    return select(a == 0, elementary.fmod(a, b), select(a < 0, -1.0, 1.0) * select(up, rest - period, rest))


def _isclose(a: Scalar, b: Scalar, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Scalar:
    larger = maximum(abs(a), abs(b))
    return (abs(a - b) <= maximum(rel_tol * larger, abs_tol)) & (larger < math.inf) | (a == b)


_MATH: dict[str, Callable[..., Scalar]] = {
    **{name: function for name, function in UFUNCS.items() if hasattr(math, name)},
    **{"a" + name[3:]: function for name, function in UFUNCS.items() if name.startswith("arc")},
    **TO_INTEGER,
    "log": lambda a, base=None: elementary.log(a) / (1.0 if base is None else elementary.log(base)),
    "pow": elementary.power,
    "hypot": elementary.hypot,
    "lgamma": UFUNCS["gammaln"],
    "remainder": _nearest_remainder,
    "dist": lambda p, q: elementary.hypot(*(as_number(a) - b for a, b in zip(p, q, strict=True))),
    "isclose": _isclose,
}


def _scalar(value: Any) -> Any:
    return as_numpy(value.item()) if isinstance(value, np.ndarray) else value


def _math_function(name: str) -> Callable[..., Scalar]:
    plain, traced, outside, overflows = getattr(math, name), _MATH[name], _OUTSIDE.get(name), _OVERFLOWS.get(name)

    def function(*arguments: Any, **options: Any) -> Scalar:
        if not has_symbols(arguments):
            return plain(*arguments, **options)
        if name != "dist":
            arguments = tuple(as_number(_scalar(a)) for a in arguments)
        # Where `math` raises, the tape gives NaN. That is the same to a solver, unless the function handles the error.
        if (outside or overflows) and might_catch(sys._getframe(1)):
            if outside and outside(*arguments):
                raise ValueError("math domain error")
            if overflows and overflows(*arguments):
                raise OverflowError("math range error")
        result = traced(*arguments, **options)
        if outside and is_live(result):
            result.tape.raising[result.node] = True
        return as_python(result)

    return function


def _extreme(plain: Callable[..., Any], pair: Callable[..., Scalar]) -> Callable[..., Any]:
    def better(first: Scalar, later: Scalar) -> Scalar:
        """The first stays unless the later beats it, which NaN never does. An error, however, ends the call."""
        kind = one_of(kind_of(first), kind_of(later))
        if kind_of(first) & NUMBER != kind_of(later) & NUMBER:
            return plain(first, later)  # A branch, since the type of the result depends on it.
        raises = is_live(later) and may_have_raised(later.tape, later.node)
        return of_kind(pair(first, later if raises else or_else(later, first)), kind)

    def function(*arguments: Any, **options: Any) -> Any:
        values = list(arguments[0] if len(arguments) == 1 else arguments)
        if "key" not in options and any(map(is_live, values)):
            return functools.reduce(better, map(_scalar, values))
        return plain(values, **options)

    return function


def _fsum(terms: Any) -> Scalar:
    """As if in twice the precision: the exact error of each addition is summed apart (Ogita, Rump and Oishi, 2005)."""
    terms = list(terms)
    if not has_symbols(terms):
        return math.fsum(terms)
    total = error = 0.0
    for term in terms:
        before, total = total, total + term
        added = total - before
        error = error + ((before - (total - added)) + (term - added))
    return as_python(or_else(total + error, total))


def _isinstance(value: Any, kinds: Any) -> bool:
    return isinstance(of_kind(0, value.kind) if type(value) is Symbol else value, kinds)


STAND_INS: dict[int, Callable[..., Any]] = {
    **{id(getattr(math, name)): _math_function(name) for name in _MATH if hasattr(math, name)},
    id(math.fsum): _fsum,
    id(min): _extreme(min, minimum),
    id(max): _extreme(max, maximum),
    id(isinstance): _isinstance,
}


class Replaced:
    """An object of a library with its call replaced where the arguments hold symbols."""

    def __init__(self, original: Any, traced: Callable[..., Any]) -> None:
        self._original, self._traced = original, traced

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if has_symbols((*arguments, *options.values())):
            return of_one_type(self._traced(*arguments, **options))
        return call_library(self._original, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


_CMATH: dict[str, Callable[..., Any]] = {
    **{name: function for name, function in complex_numbers.COMPLEX_UFUNCS.items() if hasattr(cmath, name)},
    "phase": complex_numbers.phase,
    "rect": complex_numbers.of_polar,
    "polar": lambda z: (abs(z), complex_numbers.phase(z)),
}
STAND_INS.update({id(getattr(cmath, name)): Replaced(getattr(cmath, name), traced) for name, traced in _CMATH.items()})


def library_function(function: Any) -> Callable[..., Any]:
    """A function of NumPy or SciPy whose arrays of floats come out able to take symbols."""
    name, home = getattr(function, "__name__", ""), getattr(function, "__module__", None) or ""
    if home.startswith("scipy.linalg") and name in ("solve", "inv", "det", "norm"):
        return Replaced(function, getattr(linear_algebra, name))
    if isinstance(function, np.ufunc):
        stand_in = Replaced(function, _on_our_arrays(function))
        for method in "reduce", "accumulate", "outer":
            setattr(stand_in, method, _on_our_arrays(getattr(function, method)))
        return stand_in
    return functools.partial(call_library, function)


def _on_our_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """Plain arrays of objects and lists would not reach our loops."""
    return lambda *inputs, **options: function(*map(operand, inputs), **options)


def operand(value: Any) -> Any:
    is_container = isinstance(value, (list, tuple, np.ndarray)) and not isinstance(value, InputArray)
    return of_one_type(objects(value)) if is_container and has_symbols(value) else value
