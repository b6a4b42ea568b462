"""Complex numbers whose two parts are symbols, so that a real model may pass through them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dynowrap._trace.elementary import UFUNCS, Scalar, copysign, divide, exp, hypot, log, select, sqrt
from dynowrap._trace.symbol import COMPLEX_NUMBERS, NUMBERS, Pair, Symbol, as_number, is_live

_LARGEST_PRODUCT_POWER = 100  # Python and NumPy multiply up to here.
sin, cos, sinh, cosh, arctan2 = (UFUNCS[name] for name in ("sin", "cos", "sinh", "cosh", "arctan2"))


class Complex(Pair):
    """At least one part is a live symbol; `of_parts` sees to that."""

    __slots__ = ()
    shape, ndim, size = (), 0, 1

    def conjugate(self) -> Any:
        return of_parts(self.real, -self.imag)

    conj = conjugate

    def __neg__(self) -> Any:
        return of_parts(-self.real, -self.imag)

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Scalar:
        return hypot(self.real, self.imag)

    def __eq__(self, other: Any) -> Any:
        return (self.real == other.real) & (self.imag == other.imag)

    def __ne__(self, other: Any) -> Any:
        return (self == other) == 0

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __complex__(self) -> complex:
        return complex(float(self.real), float(self.imag))

    def __hash__(self) -> int:
        return hash(complex(self))

    def __repr__(self) -> str:
        return f"complex({self.real!r}, {self.imag!r})"


def of_parts(real: Scalar, imag: Scalar = 0.0) -> Any:
    for part in filter(is_live, (real, imag)):
        if part.tape.decide is None:  # A plain array of objects would give zero for `imag`.
            raise part.tape.refuse("a variable is complex")
        result = Complex()
        result.real, result.imag = as_number(real), as_number(imag)
        return result
    return np.complex128(complex(real, imag))


def as_complex(z: Any) -> Any:
    return of_parts(z.real, z.imag)


def is_complex(z: Any) -> bool:
    return isinstance(z, (Complex, *COMPLEX_NUMBERS))


def choose(condition: Scalar, a: Any, b: Any) -> Any:
    """`select`, for values that may be complex."""
    if not (is_complex(a) or is_complex(b)):
        return select(condition, a, b)
    return of_parts(select(condition, a.real, b.real), select(condition, a.imag, b.imag))


def _add(a: Any, b: Any) -> Any:
    return of_parts(a.real + b.real, a.imag + b.imag)


def _subtract(a: Any, b: Any) -> Any:
    return of_parts(a.real - b.real, a.imag - b.imag)


def _multiply(a: Any, b: Any) -> Any:
    return of_parts(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _divide(a: Any, b: Any) -> Any:
    if not is_complex(b):
        return of_parts(divide(a.real, b), divide(a.imag, b))
    size = hypot(b.real, b.imag)  # Its square could overflow.
    return _divide(_multiply(a, of_parts(divide(b.real, size), -divide(b.imag, size))), size)


def _power(a: Any, b: Any) -> Any:
    if is_live(b) or is_complex(b) or b % 1 or abs(b) > _LARGEST_PRODUCT_POWER:
        return choose((as_complex(a) == 0) & (b.real > 0), 0j, _exp(_multiply(_log(a), b)))
    result = a if b else np.complex128(1)
    for bit in f"{abs(int(b)):b}"[1:]:
        result = _multiply(result, result)
        result = _multiply(result, a) if bit == "1" else result
    return result if b >= 0 else _divide(1.0, result)


def phase(z: Any) -> Scalar:
    return arctan2(z.imag, z.real)


def of_polar(size: Scalar, angle: Scalar) -> Any:
    return of_parts(size * cos(angle), size * sin(angle))


def _exp(z: Any) -> Any:
    return of_polar(exp(z.real), z.imag)


def _log(z: Any) -> Any:
    return of_parts(log(abs(z)), phase(z))


def _sqrt(z: Any) -> Any:
    """The larger part first, since the other formula cancels. The sides differ only in rounding."""
    right, left = sqrt((abs(z) + z.real) / 2), copysign(sqrt((abs(z) - z.real) / 2), z.imag)
    root = choose(z.real < 0, of_parts(divide(z.imag, 2 * left), left), of_parts(right, divide(z.imag, 2 * right)))
    return choose(z == 0, 0j, root)


COMPLEX_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "negative": lambda z: -z,
    "positive": lambda z: z,
    "conjugate": lambda z: z.conjugate(),
    "absolute": abs,
    "square": lambda z: z * z,
    "reciprocal": lambda z: _divide(1.0, z),
    "exp": _exp,
    "log": _log,
    "log10": lambda z: _divide(_log(z), math.log(10)),
    "sqrt": lambda z: _sqrt(as_complex(z)),
    "sin": lambda z: of_parts(sin(z.real) * cosh(z.imag), cos(z.real) * sinh(z.imag)),
    "cos": lambda z: of_parts(cos(z.real) * cosh(z.imag), -sin(z.real) * sinh(z.imag)),
    "sinh": lambda z: of_parts(sinh(z.real) * cos(z.imag), cosh(z.real) * sin(z.imag)),
    "cosh": lambda z: of_parts(cosh(z.real) * cos(z.imag), sinh(z.real) * sin(z.imag)),
}


def _add_operators(name: str, function: Callable[[Any, Any], Any]) -> None:
    accepted = (Complex, Symbol, *COMPLEX_NUMBERS, *NUMBERS)
    setattr(Complex, f"__{name}__", lambda a, b: function(a, b) if isinstance(b, accepted) else NotImplemented)
    setattr(Complex, f"__r{name}__", lambda a, b: function(b, a) if isinstance(b, accepted) else NotImplemented)
    Pair.operators[name] = function


for _pair in ("add", _add), ("sub", _subtract), ("mul", _multiply), ("truediv", _divide), ("pow", _power):
    _add_operators(*_pair)
