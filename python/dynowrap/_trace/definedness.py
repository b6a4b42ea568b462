"""Where a trace can meet NaN or infinity. Only there do the rules for them need operations of their own.

The inputs count as finite, and so do their sums and products.
"""

import math

from dynowrap._trace.record import Op, operands_of
from dynowrap._trace.tape import Tape

_KEEP_FINITE = frozenset({
    Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.NEGATE, Op.ABS, Op.MINIMUM, Op.MAXIMUM, Op.FLOOR, Op.HYPOT, Op.SELECT,
    Op.SIN, Op.COS, Op.TAN, Op.ATAN, Op.ATAN2, Op.TANH, Op.ASINH, Op.ERF, Op.ERFC, Op.CBRT,
})  # fmt: skip


def is_finite(tape: Tape, node: int) -> bool:
    """Whether the node is finite at all inputs. In doubt it is not."""
    while len(tape.finite) <= node:
        tape.finite.append(_stays_finite(tape, *tape.row(len(tape.finite))))
    return tape.finite[node]


def _stays_finite(tape: Tape, op: int, a: int, b: int, c: int) -> bool:
    if op == Op.CONSTANT:
        return math.isfinite(tape.constants[a])
    if op == Op.LOOKUP:
        return math.isfinite(sum(tape.constants[b + c : b + 2 * c + 1]))
    if op in (Op.LESS, Op.LESS_EQUAL, Op.EQUAL):
        return True
    if not all(tape.finite[operand] for operand in operands_of(op, [a, b, c])):
        return False
    if op in (Op.DIVIDE, Op.QUOTIENT, Op.REMAINDER):
        return bool(tape.number(b))
    if op == Op.POWER:
        return (exponent := tape.number(b)) is not None and exponent >= 0 and exponent % 1 == 0
    return op in _KEEP_FINITE


def may_have_raised(tape: Tape, node: int) -> bool:
    """Whether the node depends on one at which a function of `math` raises outside its domain."""
    known, waiting = tape.raising, [node]
    while waiting:
        op, *fields = tape.row(last := waiting.pop())
        operands = [] if last in known or is_finite(tape, last) else operands_of(op, fields)
        if unknown := [operand for operand in operands if operand not in known]:
            waiting += [last, *unknown]
        else:
            known.setdefault(last, any(known[operand] for operand in operands))
    return known[node]
