"""Scalar functions of symbols or numbers, under the names of NumPy's and SciPy's ufuncs."""

import math
import operator
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._trace.kinds import EITHER, NUMBER, NUMPY, one_of
from dynowrap._trace.origins import might_catch
from dynowrap._trace.record import Op
from dynowrap._trace.special import SPECIAL
from dynowrap._trace.symbol import (
    NUMBERS,
    ON_NUMBERS,
    Symbol,
    apply,
    as_number,
    as_numpy,
    as_python,
    is_condition,
    is_live,
    is_surely_finite,
    kind_of,
    of_kind,
    on_truths,
    raise_if_dividing_by_zero,
    symbol_at,
    unary,
)  # fmt: skip
from dynowrap._trace.tape import Untraceable

Scalar = Any  # A symbol or a number.

floor, sqrt, exp, log, log1p, erfc = map(unary, (Op.FLOOR, Op.SQRT, Op.EXP, Op.LOG, Op.LOG1P, Op.ERFC))
divide, power, minimum, maximum = (partial(apply, op) for op in (Op.DIVIDE, Op.POWER, Op.MINIMUM, Op.MAXIMUM))

_NUMPY_NUMBER = NUMPY | NUMBER
_SPLITTER = 2.0**27 + 1  # Cuts a double into halves of 26 bits (Dekker, 1971).
_MAX_EXACT_DECIMALS = 11  # 10**11 is the last power of ten whose product with such a half is exact.


def select(condition: Scalar, chosen: Scalar, otherwise: Scalar) -> Scalar:
    if not is_live(condition):
        return chosen if condition else otherwise
    same = _identity(chosen) == _identity(otherwise)
    result = chosen if same else apply(Op.SELECT, condition, chosen, otherwise)
    return of_kind(result, one_of(kind_of(chosen), kind_of(otherwise))) if type(result) is Symbol else result


def _identity(a: Scalar) -> tuple[Any, ...]:
    if type(a) is Symbol:
        return a.tape, a.node
    return (a, math.copysign(1, a)) if isinstance(a, NUMBERS) else (id(a),)


def lookup(x: Scalar, knots: Array, values: Array) -> Scalar:
    """`values[i]`, where i counts the ascending `knots` at or below `x`."""
    if not is_live(x) or not len(knots):
        return float(values[np.searchsorted(knots, float(x), side="right") if len(knots) else 0])
    start = x.tape.table(knots.tolist() + values.tolist())
    return symbol_at(x.tape, x.tape.append(Op.LOOKUP, x.node, start, len(knots)))


def or_else(a: Scalar, b: Scalar) -> Scalar:
    """`a`, or `b` where that is NaN."""
    return a if is_surely_finite(a) else apply(Op.OR_ELSE, a, b)


def undefined_with(a: Scalar, result: Scalar) -> Scalar:
    """`result`, or NaN where `a` is."""
    return result if is_surely_finite(a) else select(a == a, result, math.nan)


def logical_not(a: Scalar) -> Scalar:
    return a == 0


def truth(a: Scalar) -> Scalar:
    return logical_not(a == 0)


def logical_and(a: Scalar, b: Scalar) -> Scalar:
    return truth(select(a, b, 0.0))


def logical_or(a: Scalar, b: Scalar) -> Scalar:
    return truth(select(a, 1.0, b))


def logical_xor(a: Scalar, b: Scalar) -> Scalar:
    return not_equal(a == 0, b == 0)


def not_equal(a: Scalar, b: Scalar) -> Scalar:
    return logical_not(a == b)


def sign(a: Scalar) -> Scalar:
    return select(a > 0, 1.0, select(a < 0, -1.0, select(a == 0, 0.0, math.nan)))


def signbit(a: Scalar) -> Scalar:
    return select(a < 0, True, divide(1.0, a) == -math.inf)


def copysign(a: Scalar, b: Scalar) -> Scalar:
    size = abs(as_number(a))
    return select(b < 0, -size, select(divide(1.0, b) == -math.inf, -size, size))


def ceil(a: Scalar) -> Scalar:
    return -floor(-a)


def trunc(a: Scalar) -> Scalar:
    return select(a < 0, ceil(a), floor(a))


def rint(a: Scalar) -> Scalar:
    """Halves go to the even neighbour. From 2**52 on, adding the half may itself round up."""
    nearest = floor(a + 0.5)
    nearest = select(nearest - a == 0.5, 2 * floor(nearest / 2), select(nearest - a == 1, a, nearest))
    return select(nearest == 0, 0.0 * a, nearest)


def rounded(a: Scalar, decimals: int = 0) -> Scalar:
    """As NumPy does, which rounds the rounded product: 0.15 gives 0.2."""
    scale = 10.0 ** abs(operator.index(decimals))
    return rint(a * scale) / scale if decimals > 0 else rint(a / scale) * scale


def _builtin_round(a: Symbol, decimals: int | None = None) -> Scalar:
    """Python's floats round by their exact value: 0.15, which lies below 3/20, gives 0.1."""
    if decimals is None:
        return as_python(rint(a) + 0.0)
    if a.kind & NUMPY or not decimals or not is_live(a):
        return rounded(a, decimals)
    if a.kind & EITHER or a.tape.decide is None or abs(decimals) > _MAX_EXACT_DECIMALS:
        raise a.tape.refuse("`round` is not the same here in Python and in NumPy")
    scale = 10.0 ** abs(decimals)
    scaled = a * scale if decimals > 0 else a / scale
    excess = _product_less(a, scale, scaled) if decimals > 0 else -_product_less(scaled, scale, a)
    whole = rint(select((scaled - floor(scaled + 0.5) == -0.5) & (excess != 0), scaled + 0.5 * sign(excess), scaled))
    return select(scaled + 1 == scaled, a, whole / scale if decimals > 0 else whole * scale)


def _product_less(a: Scalar, short: float, near: Scalar) -> Scalar:
    """a * short - near, with the right sign however close they are."""
    high = a * _SPLITTER - (a * _SPLITTER - a)
    return (high * short - near) + (a - high) * short


def floor_divide(a: Scalar, b: Scalar) -> Scalar:
    return floor(apply(Op.QUOTIENT, a, b))


def remainder(a: Scalar, b: Scalar) -> Scalar:
    return apply(Op.REMAINDER, a, b, floor_divide(a, b))


def fmod(a: Scalar, b: Scalar) -> Scalar:
    size = abs(as_number(b))
    return select(a < 0, -remainder(-a, size), select(a == 0, a + 0.0 * remainder(a, size) * a, remainder(a, size)))


def clip(a: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    return minimum(maximum(a, lower), upper)


def hypot(*sides: Scalar) -> Scalar:
    return reduce(partial(apply, Op.HYPOT), sides) if len(sides) > 1 else abs(sides[0])


def logaddexp(a: Scalar, b: Scalar) -> Scalar:
    # One test picks both the larger term and the sign of the gap, which keeps the derivatives right at a = b.
    total = select(a < b, b + log1p(exp(a - b)), a + log1p(exp(b - a)))
    return total if is_surely_finite(a) or is_surely_finite(b) else or_else(total, a + b)


def expit(a: Scalar) -> Scalar:
    small = exp(select(a < 0, a, -a))
    return select(a < 0, small, 1.0) / (1 + small)


def logit(a: Scalar) -> Scalar:
    """Near a half, the ratio is too close to 1 for its logarithm to keep any digits."""
    return select(a < 0.25, log(divide(a, 1 - a)), log1p(divide(2 * a - 1, 1 - a)))


def isnan(a: Scalar) -> Scalar:
    return not_equal(a, a)


def _bitwise(*_: Scalar) -> Scalar:
    raise Untraceable("`&`, `|`, `^` and `~` are traced for truth values only")


UFUNCS: dict[str, Callable[..., Scalar]] = {
    **{
        function.__name__: unary(Op(op)) if getattr(function, "nin", 1) == 1 else partial(apply, op)
        for op, function in ON_NUMBERS.items()
        if op not in (Op.SELECT, Op.OR_ELSE, Op.QUOTIENT, Op.REMAINDER, Op.SPECIAL)
    },
    **SPECIAL,
    **{
        function.__name__: function
        for function in (
            logical_not, logical_and, logical_or, logical_xor, not_equal, sign, copysign, ceil, trunc, rint,
            floor_divide, remainder, fmod, clip, logaddexp, expit, logit, isnan, signbit,
        )
    },
    "greater": lambda a, b: apply(Op.LESS, b, a),
    "greater_equal": lambda a, b: apply(Op.LESS_EQUAL, b, a),
    **dict.fromkeys(["invert", "bitwise_and", "bitwise_or", "bitwise_xor"], _bitwise),
    **dict.fromkeys(["positive", "conjugate", "real"], lambda a: a),
    "imag": lambda a: 0.0,
    "fabs": abs,
    "float_power": power,
    "square": lambda a: a * a,
    "reciprocal": lambda a: divide(1.0, a),
    "exp2": lambda a: power(2.0, a),
    "exp10": lambda a: power(10.0, a),
    "fmin": lambda a, b: minimum(or_else(a, b), or_else(b, a)),
    "fmax": lambda a, b: maximum(or_else(a, b), or_else(b, a)),
    "heaviside": lambda a, at_zero: select(a == 0, at_zero, (sign(a) + 1) / 2),
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    **dict.fromkeys(["radians", "deg2rad"], lambda a: a * (np.pi / 180)),
    **dict.fromkeys(["degrees", "rad2deg"], lambda a: a * (180 / np.pi)),
    "ndtr": lambda a: 0.5 * erfc(a * -math.sqrt(0.5)),
    "log_expit": lambda a: -logaddexp(0.0, -a),
    "xlogy": lambda a, b: or_else(a * log(b), select(a == 0, undefined_with(b, 0.0), math.nan)),
}  # fmt: skip


def as_ufunc(name: str, plain: Callable[..., Any] | None) -> Callable[..., Scalar]:
    """The function of that name on NumPy's scalars, among which truth values have rules of their own."""
    traced, keeps_kind = UFUNCS[name], plain in ON_NUMBERS.values()

    def function(*operands: Scalar) -> Scalar:
        if len(operands) == 1 and type(a := operands[0]) is Symbol and a.kind == _NUMPY_NUMBER and keeps_kind:
            return traced(a)
        if not any(map(is_condition, operands)):
            return as_numpy(traced(*operands))
        if plain and all(map(is_condition, operands)):
            return on_truths(plain, *map(as_numpy, operands))
        return as_numpy(traced(*map(as_number, operands)))

    return function


def _operators(name: str, traced: Callable[[Scalar, Scalar], Scalar]) -> dict[str, Callable[..., Scalar]]:
    plain = getattr(operator, f"__{name}__")

    def function(a: Scalar, b: Scalar) -> Scalar:
        if (kind := kind_of(a) | kind_of(b)) < NUMBER:
            return on_truths(plain, a, b)
        if might_catch(sys._getframe(2)):
            raise_if_dividing_by_zero(kind, b == 0)
        return traced(a, b)

    accepted = (Symbol, *NUMBERS)
    return {
        f"__{name}__": lambda a, b: function(a, b) if isinstance(b, accepted) else NotImplemented,
        f"__r{name}__": lambda a, b: function(b, a) if isinstance(b, accepted) else NotImplemented,
    }


def _whole(function: Callable[[Scalar], Scalar]) -> Callable[[Scalar], Scalar]:
    """For a result that is a Python integer, whose zero has no sign."""
    return lambda a: as_python(function(as_number(a)) + 0.0)


def _astype(a: Symbol, kind: Any) -> Scalar:
    if np.dtype(kind) == int:
        return as_numpy(TO_INTEGER["trunc"](a))
    return of_kind(a, NUMBER | NUMPY) if np.dtype(kind) == float else np.dtype(kind).type(a)


TO_INTEGER = {function_name: _whole(UFUNCS[function_name]) for function_name in ("floor", "ceil", "trunc")}
_METHODS = {
    # NumPy's loops over arrays of objects call the method that has the ufunc's name.
    **{name: as_ufunc(name, getattr(np, name, None)) for name in UFUNCS},
    **_operators("mod", remainder),
    **_operators("floordiv", floor_divide),
    **_operators("and", _bitwise),
    **_operators("or", _bitwise),
    **_operators("xor", _bitwise),
    **dict.fromkeys(["__copy__", "copy", "squeeze"], UFUNCS["positive"]),
    **dict.fromkeys(["__pos__", "sum"], as_number),
    **dict.fromkeys(["any", "all"], truth),
    **{f"__{name}__": function for name, function in TO_INTEGER.items()},
    "__divmod__": lambda a, b: (a // b, a % b),
    "__rdivmod__": lambda a, b: (b // a, b % a),
    "__round__": _builtin_round,
    "round": rounded,
    "item": as_python,
    "astype": _astype,
    "__ne__": lambda a, b: not_equal(a, b) if isinstance(b, (Symbol, *NUMBERS)) else NotImplemented,
    "__invert__": lambda a: _bitwise() if a.kind & NUMBER else on_truths(operator.invert, a),
    "real": property(UFUNCS["real"]),
    "imag": property(UFUNCS["imag"]),
}
for _name, _function in _METHODS.items():
    setattr(Symbol, _name, _function)
