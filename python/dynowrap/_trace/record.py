"""A traced function as integer arrays: what the Fortran graph is built from."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray


class Op(IntEnum):
    """Operations on the nodes a, b and c. `fortran/kernels/operations.f90` has the same numbers."""

    CONSTANT = 1  # constants[a]
    ADD = 2
    SUBTRACT = 3
    MULTIPLY = 4
    DIVIDE = 5
    POWER = 6
    ATAN2 = 7
    MINIMUM = 8
    MAXIMUM = 9
    LESS = 10  # Comparisons give 1.0 or 0.0.
    LESS_EQUAL = 11
    EQUAL = 12
    NEGATE = 13
    ABS = 14
    FLOOR = 15
    SQRT = 16
    EXP = 17
    EXPM1 = 18
    LOG = 19
    LOG1P = 20
    SIN = 21
    COS = 22
    TAN = 23
    ASIN = 24
    ACOS = 25
    ATAN = 26
    SINH = 27
    COSH = 28
    TANH = 29
    ASINH = 30
    ACOSH = 31
    ATANH = 32
    ERF = 33
    SELECT = 34  # b if a is nonzero, else c. The other side reaches neither value nor derivative.
    LOOKUP = 35  # A step function of a: c ascending knots from constants[b], then c + 1 values; continuous from above.
    ERFC = 36
    CBRT = 37
    LOG2 = 38
    LOG10 = 39
    HYPOT = 40
    OR_ELSE = 41  # a, or b where a is NaN.
    QUOTIENT = 42  # a / b, rounded so that its floor is a // b.
    REMAINDER = 43  # a - b c without cancellation, where c is a // b. So `%` and `//` jump only through a FLOOR.
    SPECIAL = 44  # Of a: the function of order b in the `Family` c. Both are constants.


class Family(IntEnum):
    """As in `fortran/kernels/special_functions.f90`."""

    BESSEL_J = 1
    BESSEL_Y = 2
    BESSEL_I = 3
    BESSEL_K = 4
    SCALED_I = 5
    SCALED_K = 6
    GAMMA = 7
    POLYGAMMA = 8  # Order -1 is the logarithm of the gamma function's size.


JUMPS = (Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.FLOOR, Op.LOOKUP)  # Only these make a function discontinuous.
_NOT_UNARY = {
    Op.CONSTANT: 0,
    **dict.fromkeys([*range(Op.ADD, Op.EQUAL + 1), Op.HYPOT, Op.OR_ELSE, Op.QUOTIENT], 2),
    **dict.fromkeys([Op.SELECT, Op.REMAINDER, Op.SPECIAL], 3),
}
OPERAND_COUNTS = [0, *[_NOT_UNARY.get(op, 1) for op in Op]]


def operands_of(op: int, fields: list[int]) -> list[int]:
    """Those of a row's a, b and c that are nodes."""
    return fields[: OPERAND_COUNTS[op]]


@dataclass(frozen=True)
class Record:
    """Nodes count from 0: first the inputs, then one for each row of `code`."""

    n_in: int
    code: NDArray[np.int32]  # (operations, 4), C order: op, a, b, c; unused operands are 0
    constants: NDArray[np.float64]
    outputs: NDArray[np.int32]

    def rows(self) -> list[list[int]]:
        """The op, a, b and c of each node; zeros for an input."""
        return [[0, 0, 0, 0]] * self.n_in + self.code.tolist()

    def uses_any(self, operations: Iterable[int]) -> bool:
        return not frozenset(operations).isdisjoint(self.code[:, 0].tolist())
