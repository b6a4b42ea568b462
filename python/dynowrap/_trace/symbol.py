"""A number whose arithmetic is written on a tape."""

import functools
import math
import numbers
import operator
import sys
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from dynowrap._trace.definedness import is_finite
from dynowrap._trace.kinds import EITHER, NUMBER, NUMPY, ORIGIN, TRUTHS, kind_of_plain, truth_table
from dynowrap._trace.model import on_numbers
from dynowrap._trace.origins import might_catch
from dynowrap._trace.record import Op
from dynowrap._trace.tape import Conversion, Tape, Untraceable

COMPARISONS = (Op.LESS, Op.LESS_EQUAL, Op.EQUAL)
NUMBERS = (float, int, np.bool_, numbers.Real)
COMPLEX_NUMBERS = (complex, np.complexfloating)

ON_NUMBERS: dict[int, Callable[..., Any]] = {
    Op.ADD: np.add, Op.SUBTRACT: np.subtract, Op.MULTIPLY: np.multiply, Op.DIVIDE: np.divide, Op.POWER: np.power,
    Op.ATAN2: np.arctan2, Op.MINIMUM: np.minimum, Op.MAXIMUM: np.maximum,
    Op.LESS: np.less, Op.LESS_EQUAL: np.less_equal, Op.EQUAL: np.equal,
    Op.NEGATE: np.negative, Op.ABS: np.absolute, Op.FLOOR: np.floor, Op.SQRT: np.sqrt,
    Op.EXP: np.exp, Op.EXPM1: np.expm1, Op.LOG: np.log, Op.LOG1P: np.log1p,
    Op.SIN: np.sin, Op.COS: np.cos, Op.TAN: np.tan, Op.ASIN: np.arcsin, Op.ACOS: np.arccos, Op.ATAN: np.arctan,
    Op.SINH: np.sinh, Op.COSH: np.cosh, Op.TANH: np.tanh,
    Op.ASINH: np.arcsinh, Op.ACOSH: np.arccosh, Op.ATANH: np.arctanh,
    Op.ERF: math.erf, Op.ERFC: math.erfc, Op.CBRT: np.cbrt, Op.LOG2: np.log2, Op.LOG10: np.log10, Op.HYPOT: np.hypot,
    Op.SELECT: lambda a, b, c: b if a else c, Op.OR_ELSE: lambda a, b: b if math.isnan(a) else a,
    Op.QUOTIENT: np.floor_divide, Op.REMAINDER: lambda a, b, _: np.remainder(a, b),
    Op.SPECIAL: functools.partial(on_numbers, Op.SPECIAL),
}  # fmt: skip


class Pair:
    """What a symbol needs to know of `complex_numbers.Complex`, which is built on it."""

    __slots__ = ("imag", "real")
    real: Any
    imag: Any
    operators: ClassVar[dict[str, Callable[[Any, Any], Any]]] = {}  # By the names of `operator`.


def binary(operation: Op, plain: Callable[[Any, Any], Any], *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """An operator method. Tracing spends most of its time here, so the usual case is written out."""
    op = int(operation)
    kept = ORIGIN if operation in COMPARISONS else ORIGIN | NUMBER
    least_usual = NUMBER | NUMPY if operation in (Op.DIVIDE, Op.POWER) else NUMBER  # Python's floats may raise.

    def method(self: "Symbol", other: Any) -> Any:
        tape, given = self.tape, type(other)
        if tape.size >= tape.direct_until:
            return general(self, other)
        if given is Symbol and other.tape is tape and (kind := self.kind | other.kind) >= least_usual:
            b = other.node
        elif (given is float or given is int) and (kind := self.kind | NUMBER) >= least_usual:
            b = tape.constant_nodes.get(other) or tape.constant(other)
        elif given is np.float64:
            b, kind = tape.constant(float(other)), NUMBER | NUMPY
        else:
            return general(self, other)
        tape.code += (op, b, self.node, 0) if reflected else (op, self.node, b, 0)
        result = Symbol()
        result.tape = tape
        result.kind = kind & kept
        result.node = node = tape.size
        tape.size = node + 1
        return result

    def general(self: "Symbol", other: Any) -> Any:
        a, b = (other, self) if reflected else (self, other)
        if type(other) is not Symbol and not isinstance(other, NUMBERS):
            on_pairs = isinstance(other, COMPLEX_NUMBERS) and Pair.operators.get(plain.__name__)
            return on_pairs(a, b) if on_pairs else NotImplemented
        kind = self.kind | kind_of(other)
        if kind < NUMBER and kept & NUMBER:
            return of_kind(apply(op, a, b), kind) if op == Op.MULTIPLY and kind & NUMPY else on_truths(plain, a, b)
        if kind < least_usual and kept & NUMBER and might_catch(sys._getframe(2)):
            raise_if_dividing_by_zero(kind, b == 0 if op == Op.DIVIDE else (b < 0) & (a == 0))
        return apply(op, a, b)

    return method


def raise_if_dividing_by_zero(kind: int, by_zero: Any) -> None:
    """Branch as Python's floats do, for a function that may handle the error. Elsewhere infinity serves as well."""
    if not kind & NUMPY and by_zero:
        if kind & EITHER:
            raise Untraceable("whether a division by zero raises depends on a branch")
        raise ZeroDivisionError("float division by zero")


def on_truths(plain: Callable[..., Any], *operands: Any) -> Any:
    """A function of truth values alone, as a choice among its plain results."""
    kinds, live = list(map(kind_of, operands)), list(filter(is_live, operands))
    table = truth_table(plain, kinds, trusted=not live or live[0].tape.decide is not None)
    if table is None:
        reason = f"`{plain.__name__}` of truth values depends on their type; multiply them by 1.0 first"
        raise live[0].tape.refuse(reason) if live else TypeError(reason)
    kind = kind_of_plain(table[0]) | EITHER * any(kind & EITHER for kind in kinds)
    for operand in reversed(operands):
        table = [_choice(operand, *pair) for pair in zip(table[::2], table[1::2], strict=True)]
    return of_kind(table[0], kind)


def _choice(truth: Any, if_false: Any, if_true: Any) -> Any:
    if not is_live(truth):
        return if_true if truth else if_false
    if type(if_false) is not Symbol and type(if_true) is not Symbol:
        if if_false == if_true:
            return if_true
        if {if_false, if_true} == {0, 1}:
            return truth if if_true else truth == 0
    return apply(Op.SELECT, truth, if_true, if_false)


def unary(operation: Op, plain: Callable[[Any], Any] | None = None) -> Callable[[Any], Any]:
    """A function of one symbol or number. An operator also names its `plain` version, for truth values."""
    op = int(operation)

    def function(a: Any) -> Any:
        if plain and a.kind < NUMBER:
            return on_truths(plain, a)
        if type(a) is not Symbol or (tape := a.tape).size >= tape.direct_until:
            return apply(op, a)
        tape.code += (op, a.node, 0, 0)
        tape.size += 1
        return symbol_at(tape, tape.size - 1, a.kind | NUMBER)

    return function


def _both_ways(operation: Op, plain: Callable[[Any, Any], Any]) -> tuple[Callable[[Any, Any], Any], ...]:
    return binary(operation, plain), binary(operation, plain, reflected=True)


class Symbol:
    """A node of a tape. `elementary.py` and `arrays.py` add the operators and methods that are built from these.

    A symbol that the user's code keeps after the trace acts as the number that it stood for at the example call.
    """

    __slots__ = ("kind", "node", "tape")
    kind: int  # See `kinds.py`.
    node: int
    tape: Tape
    shape, ndim, size = (), 0, 1

    __add__, __radd__ = _both_ways(Op.ADD, operator.add)
    __sub__, __rsub__ = _both_ways(Op.SUBTRACT, operator.sub)
    __mul__, __rmul__ = _both_ways(Op.MULTIPLY, operator.mul)
    __truediv__, __rtruediv__ = _both_ways(Op.DIVIDE, operator.truediv)
    __pow__, __rpow__ = _both_ways(Op.POWER, operator.pow)
    __lt__, __gt__ = _both_ways(Op.LESS, operator.lt)
    __le__, __ge__ = _both_ways(Op.LESS_EQUAL, operator.le)
    __eq__ = binary(Op.EQUAL, operator.eq)
    __neg__, __abs__ = unary(Op.NEGATE, operator.neg), unary(Op.ABS, operator.abs)

    def __bool__(self) -> bool:
        if self.tape.decide is None:
            return bool(self._number("it branches on a variable"))
        return self.tape.decide(self.node)

    def __float__(self) -> float:
        return self._number("a variable is converted to float")

    def __int__(self) -> int:
        return int(self._number("a variable is converted to int"))

    def __index__(self) -> int:
        if (ends := self.tape.index_ends) is None or self.tape.closed or is_condition(self):
            return int(self._number("a variable is used as an index or a count"))
        index, step = (0, 1) if self >= 0 else (-1, -1)  # A path for each, until one raises an IndexError.
        while not (self == index or (self.node, index) in ends):
            index += step
        self.tape.last_index = self.node, index
        return index

    def __hash__(self) -> int:
        return hash(self._number("a variable is used as a key"))

    def _number(self, complaint: str) -> float:
        tape = self.tape
        if tape.closed:
            return tape.value_of(tape, self.node) if tape.value_of else math.nan
        if tape.decide and is_condition(self):
            return float(tape.decide(self.node))  # A truth value has two cases, and both will be traced.
        raise tape.stop(Conversion(complaint))

    def __repr__(self) -> str:
        return repr(float(self)) if self.tape.closed else f"<variable {self.node}>"

    def __format__(self, specification: str) -> str:
        return format(float(self), specification) if self.tape.closed else repr(self)

    def __deepcopy__(self, memo: object) -> "Symbol":
        return self

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return float, (float(self),)


numbers.Number.register(Symbol)  # For np.isscalar.


def symbol_at(tape: Tape, node: int, kind: int = NUMBER | NUMPY) -> Symbol:
    result = Symbol()
    result.tape, result.node, result.kind = tape, node, kind
    return result


def kind_of(value: Any) -> int:
    return value.kind if type(value) is Symbol else kind_of_plain(value)


def of_kind(value: Any, kind: int) -> Any:
    """The same value as another kind; a truth value only if it is one."""
    if type(value) is Symbol:
        return value if value.kind == kind else symbol_at(value.tape, value.node, kind)
    if kind & NUMPY:
        return np.float64(value) if kind & NUMBER else np.bool_(value)
    return float(value) if kind & NUMBER else bool(value)


def as_numpy(value: Any) -> Any:
    """A scalar as NumPy hands it out; anything else as it is."""
    if type(value) is Symbol:
        return value if value.kind & NUMPY else symbol_at(value.tape, value.node, value.kind & NUMBER | NUMPY)
    return np.float64(value) if type(value) is float else np.bool_(value) if type(value) is bool else value


def as_python(value: Any) -> Any:
    if isinstance(value, (Pair, *COMPLEX_NUMBERS)):
        return value
    if type(value) is Symbol:
        return symbol_at(value.tape, value.node, value.kind & NUMBER)
    return of_kind(value, kind_of_plain(value) & NUMBER)


def as_number(value: Any) -> Any:
    return of_kind(value, kind_of(value) | NUMBER) if is_condition(value) else value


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
        return value.kind < NUMBER
    return isinstance(value, TRUTHS)


def is_surely_finite(value: Any) -> bool:
    return is_finite(value.tape, value.node) if is_live(value) else math.isfinite(value)


def apply(op: int, *operands: Any) -> Any:
    """Record `op`, or compute it if no operand is a live symbol."""
    for operand in operands:
        if type(operand) is Symbol and not (tape := operand.tape).closed:
            kind = 0
            for value in operands:
                kind |= kind_of(value)
            node = tape.append(op, *[node_of(tape, value) for value in operands])
            return symbol_at(tape, node, kind & ORIGIN if op in COMPARISONS else kind | NUMBER)
    return ON_NUMBERS[op](*map(float, operands))
