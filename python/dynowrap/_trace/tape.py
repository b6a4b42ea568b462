"""The growing list of operations behind one trace."""

import struct
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from dynowrap._trace.record import Op, Record

MAX_OPERATIONS = 1_000_000
_CONSTANT = int(Op.CONSTANT)

Row = tuple[int, int, int, int]
# It learns of each obstacle, even one that the function's own `except` hides.
RUNNING: "ContextVar[Tape | None]" = ContextVar("running", default=None)


class Untraceable(TypeError):
    """The function did something with a symbol that no record can express."""

    def __init__(self, *reason: Any) -> None:
        super().__init__(*reason)
        if tape := RUNNING.get():
            tape.stop(self)


class Conversion(Untraceable):
    """Python wanted a plain number. A try with other versions of `float`, `int` and lists may get by without."""


class TooManyOperations(ValueError):
    """The record would pass `MAX_OPERATIONS`."""


class Tape:
    """Rows of (op, a, b, c), and what the symbols on it need to know about their trace.

    Symbols append rows themselves while `size < direct_until`. One comparison thus sends them to `append`
    for all three rare cases: the tape is full, it is closed, or equal rows must be shared between paths.
    """

    __slots__ = (
        "_shared", "_tables", "closed", "code", "constant_nodes", "constants", "decide", "direct_until",
        "finite", "guarded", "index_ends", "last_index", "n_in", "obstacle", "raising", "size", "value_of",
    )  # fmt: skip

    def __init__(self, n_in: int, *, share: bool = False) -> None:
        self.n_in = self.size = n_in
        self.code: list[int] = []
        self.constants: list[float] = []
        self.constant_nodes: dict[float | str, int] = {}
        self.direct_until = 0 if share else n_in + MAX_OPERATIONS
        self.closed = False
        self.guarded = False  # Whether NaN stands somewhere for an exception that the user should see.
        self.finite = [True] * n_in  # Of the nodes that `definedness.py` has looked at so far.
        self.raising: dict[int, bool] = {}  # Likewise: whether a NaN there may stand for an error of `math`.
        self.obstacle: Exception | None = None  # Kept because the function may catch and hide it.
        self.decide: Callable[[int], bool] | None = None  # Which way a branch on a node goes.
        self.value_of: Callable[[Tape, int], float] | None = None  # For symbols that outlive the trace.
        self.index_ends: set[tuple[int, int]] | None = None  # The nodes and values that were out of range as an index.
        self.last_index: tuple[int, int] | None = None
        self._shared: dict[Row, int] | None = {} if share else None
        self._tables: dict[tuple[float, ...], int] = {}

    def append(self, op: int, a: int, b: int = 0, c: int = 0) -> int:
        row, node = (op, a, b, c), self.size
        if self._shared is not None and (known := self._shared.setdefault(row, node)) != node:
            return known
        if node - self.n_in >= MAX_OPERATIONS:
            raise self.stop(TooManyOperations(f"it has more than {MAX_OPERATIONS:,} operations"))
        self.code += row
        self.size = node + 1
        return node

    def constant(self, value: float) -> int:
        key = value or str(float(value))  # The two zeros are equal.
        node = self.constant_nodes.get(key)
        if node is None:
            self.code += (_CONSTANT, len(self.constants), 0, 0)
            self.constants.append(value)
            node = self.constant_nodes[key] = self.size
            self.size = node + 1
        return node

    def table(self, numbers: Sequence[float]) -> int:
        """Where the knots and values of a lookup start among the constants."""
        start = self._tables.setdefault(tuple(numbers), len(self.constants))
        if start == len(self.constants):
            self.constants += numbers
        return start

    def row(self, node: int) -> Sequence[int]:
        """The operation that made `node`; zeros for an input."""
        start = 4 * (node - self.n_in)
        return self.code[start : start + 4] if start >= 0 else (0, 0, 0, 0)

    def number(self, node: int) -> float | None:
        """The value of `node` if it is a constant."""
        op, index, _, _ = self.row(node)
        return self.constants[index] if op == _CONSTANT else None

    def stop(self, obstacle: Exception) -> Exception:
        self.obstacle = self.obstacle or obstacle
        return obstacle

    def refuse(self, reason: str) -> Exception:
        return self.stop(Untraceable(reason))

    def close(self) -> None:
        self.closed, self.direct_until = True, 0
        self.decide = self.obstacle = self._shared = None

    def record(self, outputs: Sequence[int]) -> Record:
        # struct converts integers several times faster than np.array, and bytes make the arrays read-only.
        length = len(self.code)
        integers = np.frombuffer(struct.pack(f"{length + len(outputs)}i", *self.code, *outputs), np.int32)
        constants = np.frombuffer(struct.pack(f"{len(self.constants)}d", *self.constants))
        return Record(self.n_in, integers[:length].reshape(-1, 4), constants, integers[length:])
