"""Scalar functions of symbols or numbers, under the names of NumPy's and SciPy's ufuncs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dynowrap._trace.record import Op
from dynowrap._trace.symbol import NUMBERS, ON_NUMBERS, Symbol, apply, is_live, unary

Scalar = Any  # A symbol or a number.

floor, sqrt, exp, log, log1p, erf = map(unary, (Op.FLOOR, Op.SQRT, Op.EXP, Op.LOG, Op.LOG1P, Op.ERF))
divide, power, minimum, maximum = (partial(apply, op) for op in (Op.DIVIDE, Op.POWER, Op.MINIMUM, Op.MAXIMUM))


def select(condition: Scalar, chosen: Scalar, otherwise: Scalar) -> Scalar:
    if not is_live(condition):
        return chosen if condition else otherwise
    if type(chosen) is type(otherwise) is Symbol:
        if chosen.tape is otherwise.tape and chosen.node == otherwise.node:
            return chosen
    elif isinstance(chosen, NUMBERS) and isinstance(otherwise, NUMBERS) and chosen == otherwise:
        return chosen
    return apply(Op.SELECT, condition, chosen, otherwise)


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


def copysign(a: Scalar, b: Scalar) -> Scalar:
    return select(b < 0, -abs(a), abs(a))


def ceil(a: Scalar) -> Scalar:
    return -floor(-a)


def trunc(a: Scalar) -> Scalar:
    return select(a < 0, ceil(a), floor(a))


def rint(a: Scalar) -> Scalar:
    """Halves go to the even neighbour."""
    nearest = floor(a + 0.5)
    return select(nearest - a == 0.5, 2 * floor(nearest / 2), nearest)


def rounded(a: Scalar, decimals: int | None = None) -> Scalar:
    return rint(a * 10.0**decimals) / 10.0**decimals if decimals else rint(a)


def floor_divide(a: Scalar, b: Scalar) -> Scalar:
    return floor(divide(a, b))


def remainder(a: Scalar, b: Scalar) -> Scalar:
    return a - b * floor_divide(a, b)


def clip(a: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    return minimum(maximum(a, lower), upper)


def hypot(*sides: Scalar) -> Scalar:
    """The Euclidean length. Its slope at the origin is taken as zero, so that drag, v |v|, has a derivative at rest."""
    square = sum((side * side for side in sides[1:]), sides[0] * sides[0])
    return select(square == 0, 0.0, sqrt(square))


def logaddexp(a: Scalar, b: Scalar) -> Scalar:
    # One test picks both the larger term and the sign of the gap, which keeps the derivatives right at a = b.
    return select(a < b, b + log1p(exp(a - b)), a + log1p(exp(b - a)))


def expit(a: Scalar) -> Scalar:
    small = exp(select(a < 0, a, -a))
    return select(a < 0, small, 1.0) / (1 + small)


def isnan(a: Scalar) -> Scalar:
    return not_equal(a, a)


UFUNCS: dict[str, Callable[..., Scalar]] = {
    **{
        function.__name__: unary(Op(op)) if getattr(function, "nin", 1) == 1 else partial(apply, op)
        for op, function in ON_NUMBERS.items()
        if op != Op.SELECT
    },
    **{
        function.__name__: function
        for function in (
            logical_not, logical_and, logical_or, logical_xor, not_equal, sign, copysign, ceil, trunc, rint,
            floor_divide, remainder, clip, hypot, logaddexp, expit, isnan,
        )
    },
    "greater": lambda a, b: apply(Op.LESS, b, a),
    "greater_equal": lambda a, b: apply(Op.LESS_EQUAL, b, a),
    "invert": logical_not,
    "bitwise_and": logical_and,
    "bitwise_or": logical_or,
    "bitwise_xor": logical_xor,
    **dict.fromkeys(["positive", "conjugate", "real"], lambda a: a),
    "imag": lambda a: 0.0,
    "fabs": abs,
    "float_power": power,
    "square": lambda a: a * a,
    "reciprocal": lambda a: divide(1.0, a),
    "cbrt": lambda a: copysign(power(abs(a), 1 / 3), a),
    "exp2": lambda a: power(2.0, a),
    "exp10": lambda a: power(10.0, a),
    "log2": lambda a: log(a) / math.log(2),
    "log10": lambda a: log(a) / math.log(10),
    "fmod": lambda a, b: a - b * trunc(divide(a, b)),
    "fmin": lambda a, b: select(isnan(a), b, select(b < a, b, a)),
    "fmax": lambda a, b: select(isnan(a), b, select(b > a, b, a)),
    "heaviside": lambda a, at_zero: select(a == 0, at_zero, (sign(a) + 1) / 2),
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "signbit": lambda a: a < 0,
    **dict.fromkeys(["radians", "deg2rad"], lambda a: a * (np.pi / 180)),
    **dict.fromkeys(["degrees", "rad2deg"], lambda a: a * (180 / np.pi)),
    "erfc": lambda a: 1 - erf(a),
    "ndtr": lambda a: (1 + erf(a / math.sqrt(2))) / 2,
    "logit": lambda a: log(divide(a, 1 - a)),
    "log_expit": lambda a: -logaddexp(0.0, -a),
    "xlogy": lambda a, b: select(logical_and(a == 0, b <= 0), 0.0, a * log(b)),
}  # fmt: skip


def _operators(name: str, function: Callable[[Scalar, Scalar], Scalar]) -> dict[str, Callable[..., Scalar]]:
    accepted = (Symbol, *NUMBERS)
    return {
        f"__{name}__": lambda a, b: function(a, b) if isinstance(b, accepted) else NotImplemented,
        f"__r{name}__": lambda a, b: function(b, a) if isinstance(b, accepted) else NotImplemented,
    }


def _method(function: Callable[..., Scalar]) -> Callable[..., Scalar]:
    return lambda *operands: function(*operands)


_METHODS = {
    # NumPy's loops over arrays of objects call the method that has the ufunc's name.
    **{name: _method(function) for name, function in UFUNCS.items()},
    **_operators("mod", remainder),
    **_operators("floordiv", floor_divide),
    **_operators("divmod", lambda a, b: (floor_divide(a, b), remainder(a, b))),
    **_operators("and", logical_and),
    **_operators("or", logical_or),
    **_operators("xor", logical_xor),
    **dict.fromkeys(["__pos__", "__copy__", "copy", "item", "sum", "squeeze"], UFUNCS["positive"]),
    **dict.fromkeys(["__round__", "round"], rounded),
    **dict.fromkeys(["any", "all"], truth),
    "astype": lambda a, kind: a * 1.0 if np.dtype(kind) == float else np.dtype(kind).type(a),
    "__ne__": not_equal,
    "__invert__": logical_not,
    "__floor__": floor,
    "__ceil__": ceil,
    "__trunc__": trunc,
    "real": property(UFUNCS["real"]),
    "imag": property(UFUNCS["imag"]),
}
for _name, _function in _METHODS.items():
    setattr(Symbol, _name, _function)
