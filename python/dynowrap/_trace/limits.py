"""Gives derivatives to expressions that reach a finite value by way of infinity, as 1 / (1 + K / x) does at x = 0.

The chain rule would multiply zero by infinity there. So at such a point the record changes to a form with the same
value and no pole: x / (x + K).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._trace.elementary import Scalar, divide, minimum, or_else, power, select
from dynowrap._trace.model import Model
from dynowrap._trace.record import Op, Record
from dynowrap._trace.tracing import Symbols, inline, trace

Factors = tuple[Scalar, dict[int, Scalar]]  # A coefficient, and the exponent of each node that vanishes.

_CONSTANT, _POWER, _POLES = int(Op.CONSTANT), int(Op.POWER), frozenset(map(int, (Op.DIVIDE, Op.POWER)))
_LEVELLING = (Op.EXP, Op.EXPM1, Op.TANH, Op.ERF, Op.ERFC)  # Towards infinity, all their derivatives vanish.


def with_limits(record: Record, example: Array, emptied: Array) -> Record:
    """`record`, changed where it passes through infinity at the `example`, or at that point with its states zero.

    For the latter only quotients are changed, or every Arrhenius term would pay for a temperature of zero.
    """
    if not (poles := _poles(record)) or not np.isinf(_values(record, poles, [example, emptied])).any():
        return record
    rows = record.rows()
    changes: dict[int, Callable[[Symbols], Scalar]] = {}
    for is_example, values in enumerate(_values(record, list(range(len(rows))), [emptied, example])):
        for node, (op, a, b, _) in enumerate(rows):
            operand = b if op == Op.DIVIDE else a
            is_inversion = op in (Op.DIVIDE, Op.POWER, Op.ATAN)
            is_wanted = is_inversion or (is_example and op in _LEVELLING)
            if is_wanted and math.isinf(values[operand]) and math.isfinite(values[node]):
                changes[node] = partial(_Pole(rows, values).limit, node, operand)
    return trace(lambda inputs: inline(record, inputs, changes), record.n_in) if changes else record


def _poles(record: Record) -> list[int]:
    """The nodes that divide by a variable, or may raise one to a negative power."""
    if not record.uses_any(_POLES):
        return []
    found, rows = [], record.rows()
    for node, (op, _, b, _) in enumerate(rows):
        if op in _POLES:
            source, index, _, _ = rows[b]
            if source != _CONSTANT or (op == _POWER and record.constants.item(index) < 0):
                found.append(node)
    return found


def _values(record: Record, nodes: list[int], points: list[Array]) -> list[list[float]]:
    model = Model(replace(record, outputs=np.array(nodes, np.int32)), [False] * record.n_in, len(nodes))
    return [model.evaluate(point).tolist() for point in points]


class _Pole:
    """A record's rows, and their values at a point at which some are infinite."""

    def __init__(self, rows: list[list[int]], values: list[float]) -> None:
        self._rows, self._values = rows, values

    def limit(self, node: int, operand: int, value: Symbols) -> Scalar:
        op, a, b, _ = self._rows[node]
        form: Scalar = self._values[node]
        if op not in _LEVELLING:
            coefficient, exponents = self._factors(operand, value)
            exponent = value(b) if op == Op.POWER else -1.0
            scaled = {root: order * exponent for root, order in exponents.items()}
            inverse = _product(power(coefficient, exponent), scaled, value)
            form = value(a) * inverse if op == Op.DIVIDE else inverse if op == Op.POWER else form - inverse
        return select(value(operand) == self._values[operand], or_else(form, value(node)), value(node))

    def _factors(self, node: int, value: Symbols) -> Factors:
        op, a, b, _ = self._rows[node]
        if 0 < abs(self._values[node]) < math.inf:
            return value(node), {}
        if op in (Op.MULTIPLY, Op.DIVIDE):
            (first, left), (second, right) = self._factors(a, value), self._factors(b, value)
            sign = 1.0 if op == Op.MULTIPLY else -1.0
            exponents = {root: left.get(root, 0.0) + sign * right.get(root, 0.0) for root in left | right}
            return first * second if op == Op.MULTIPLY else divide(first, second), exponents
        if op in (Op.NEGATE, Op.POWER, Op.SQRT):
            coefficient, exponents = self._factors(a, value)
            if op == Op.NEGATE:
                return -coefficient, exponents
            exponent = value(b) if op == Op.POWER else 0.5
            return power(coefficient, exponent), {root: order * exponent for root, order in exponents.items()}
        if op in (Op.ADD, Op.SUBTRACT) and self._values[node]:
            return self._sum(op, a, b, value)
        return 1.0, {node: 1.0}

    def _sum(self, op: int, a: int, b: int, value: Symbols) -> Factors:
        """Over the common denominator."""
        terms = [self._factors(k, value) if math.isinf(self._values[k]) else (value(k), {}) for k in (a, b)]
        (_, left), (_, right) = terms
        common = left | right | {root: minimum(left[root], right[root]) for root in left.keys() & right.keys()}
        first, second = (
            _product(
                coefficient,
                {root: own.get(root, 0.0) - order for root, order in common.items() if own.get(root) is not order},
                value,
            )
            for coefficient, own in terms
        )
        return first + second if op == Op.ADD else first - second, common


def _product(coefficient: Scalar, exponents: dict[int, Scalar], value: Symbols) -> Scalar:
    return math.prod((power(value(root), order) for root, order in exponents.items()), start=coefficient)
