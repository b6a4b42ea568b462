"""A number whose arithmetic is written on a tape."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from dynowrap._trace.record import Op
from dynowrap._trace.tape import Tape

COMPARISONS = (Op.LESS, Op.LESS_EQUAL, Op.EQUAL)
NUMBERS = (float, int, np.bool_, numbers.Real)

ON_NUMBERS: dict[int, Callable[..., Any]] = {
    Op.ADD: np.add, Op.SUBTRACT: np.subtract, Op.MULTIPLY: np.multiply, Op.DIVIDE: np.divide, Op.POWER: np.power,
    Op.ATAN2: np.arctan2, Op.MINIMUM: np.minimum, Op.MAXIMUM: np.maximum,
    Op.LESS: np.less, Op.LESS_EQUAL: np.less_equal, Op.EQUAL: np.equal,
    Op.NEGATE: np.negative, Op.ABS: np.absolute, Op.FLOOR: np.floor, Op.SQRT: np.sqrt,
    Op.EXP: np.exp, Op.EXPM1: np.expm1, Op.LOG: np.log, Op.LOG1P: np.log1p,
    Op.SIN: np.sin, Op.COS: np.cos, Op.TAN: np.tan, Op.ASIN: np.arcsin, Op.ACOS: np.arccos, Op.ATAN: np.arctan,
    Op.SINH: np.sinh, Op.COSH: np.cosh, Op.TANH: np.tanh,
    Op.ASINH: np.arcsinh, Op.ACOSH: np.arccosh, Op.ATANH: np.arctanh,
    Op.ERF: math.erf, Op.SELECT: lambda a, b, c: b if a else c,
}  # fmt: skip


def binary(operation: Op, *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """An operator method. Tracing spends most of its time here, so the usual case is written out."""
    op = int(operation)

    def method(self: "Symbol", other: Any) -> Any:
        tape = self.tape
        if tape.size < tape.direct_until:
            kind = type(other)
            if kind is Symbol and other.tape is tape:
                b = other.node
            elif kind is float or kind is int:
                b = tape.constant_nodes.get(other) or tape.constant(other)
            elif kind is np.float64:
                b = tape.constant(float(other))
            else:
                return general(self, other)
            tape.code += (op, b, self.node, 0) if reflected else (op, self.node, b, 0)
            result = Symbol()
            result.tape = tape
            result.node = node = tape.size
            tape.size = node + 1
            return result
        return general(self, other)

    def general(self: "Symbol", other: Any) -> Any:
        if type(other) is not Symbol and not isinstance(other, NUMBERS):
            return NotImplemented
        return apply(op, other, self) if reflected else apply(op, self, other)

    return method


def unary(operation: Op) -> Callable[[Any], Any]:
    """A function of one symbol or number."""
    op = int(operation)

    def function(a: Any) -> Any:
        if type(a) is not Symbol or (tape := a.tape).size >= tape.direct_until:
            return apply(op, a)
        result = Symbol()
        result.tape = tape
        result.node = tape.append(op, a.node)
        return result

    return function


class Symbol:
    """A node of a tape. `elementary.py` and `arrays.py` add the operators and methods that are built from these.

    A symbol that the user's code keeps after the trace acts as the number that it stood for at the example call.
    """

    __slots__ = ("node", "tape")
    node: int
    tape: Tape
    shape, ndim, size = (), 0, 1

    __add__, __radd__ = binary(Op.ADD), binary(Op.ADD, reflected=True)
    __sub__, __rsub__ = binary(Op.SUBTRACT), binary(Op.SUBTRACT, reflected=True)
    __mul__, __rmul__ = binary(Op.MULTIPLY), binary(Op.MULTIPLY, reflected=True)
    __truediv__, __rtruediv__ = binary(Op.DIVIDE), binary(Op.DIVIDE, reflected=True)
    __pow__, __rpow__ = binary(Op.POWER), binary(Op.POWER, reflected=True)
    __lt__, __gt__ = binary(Op.LESS), binary(Op.LESS, reflected=True)
    __le__, __ge__ = binary(Op.LESS_EQUAL), binary(Op.LESS_EQUAL, reflected=True)
    __eq__ = binary(Op.EQUAL)
    __neg__, __abs__ = unary(Op.NEGATE), unary(Op.ABS)

    def __bool__(self) -> bool:
        if self.tape.decide is None:
            return bool(self._number("it branches on a variable"))
        return self.tape.decide(self.node)

    def __float__(self) -> float:
        return self._number("a variable is converted to float")

    def __int__(self) -> int:
        return int(self._number("a variable is converted to int"))

    def __index__(self) -> int:
        return int(self._number("a variable is used as an index or a count"))

    def __hash__(self) -> int:
        return hash(self._number("a variable is used as a key"))

    def _number(self, complaint: str) -> float:
        tape = self.tape
        if tape.closed:
            return tape.value_of(tape, self.node) if tape.value_of else math.nan
        if tape.decide and is_condition(self):
            return float(tape.decide(self.node))  # A truth value has two cases, and both will be traced.
        raise tape.refuse(complaint)

    def __repr__(self) -> str:
        return repr(float(self)) if self.tape.closed else f"<variable {self.node}>"

    def __format__(self, specification: str) -> str:
        return format(float(self), specification) if self.tape.closed else repr(self)

    def __deepcopy__(self, memo: object) -> "Symbol":
        return self

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return float, (float(self),)


numbers.Number.register(Symbol)  # For np.isscalar.


def symbol_at(tape: Tape, node: int) -> Symbol:
    result = Symbol()
    result.tape, result.node = tape, node
    return result


def node_of(tape: Tape, value: Any) -> int:
    """The node of a symbol on `tape`, or of a number."""
    if type(value) is Symbol and value.tape is tape:
        return value.node
    if type(value) is not Symbol and not isinstance(value, NUMBERS):
        raise tape.refuse(f"a variable meets {value!r}, which is not a real number")
    return tape.constant(float(value))


def is_live(value: object) -> bool:
    """Whether `value` is a symbol of a trace that is still running."""
    return type(value) is Symbol and not value.tape.closed


def is_condition(value: object) -> bool:
    if type(value) is Symbol:
        return value.tape.row(value.node)[0] in COMPARISONS
    return isinstance(value, (bool, np.bool_))


def apply(op: int, *operands: Any) -> Any:
    """Record `op`, or compute it if no operand is a live symbol."""
    for operand in operands:
        if type(operand) is Symbol and not (tape := operand.tape).closed:
            return symbol_at(tape, tape.append(op, *[node_of(tape, value) for value in operands]))
    return ON_NUMBERS[op](*map(float, operands))
