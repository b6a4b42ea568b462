"""Finds the kinks in a traced function, and repeats it with something else in their place."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from dynowrap._basis import Array
from dynowrap._function import Function
from dynowrap._model import Model
from dynowrap._trace.elementary import select
from dynowrap._trace.record import Op, Record
from dynowrap._trace.symbol import apply
from dynowrap._trace.tables import lookup


class Shape(Enum):
    MAXIMUM = auto()
    MINIMUM = auto()
    ABS = auto()
    LENGTH = auto()  # The root of a sum of squares.
    BRANCH = auto()  # A maximum or a minimum in disguise, if it is a kink at all.


class Kink(NamedTuple):
    """The result `node` of the operands a and b, which are the same if there is only one."""

    node: int
    shape: Shape
    a: int
    b: int
    steady: bool  # Whether the operands stay constant within an interval.
    size: float = 0.0  # A typical distance from the kink.


def _record(function: Function) -> Record:
    assert function.record is not None
    return function.record


def _operands(op: int, a: int, b: int, c: int) -> tuple[int, ...]:
    return () if op == Op.CONSTANT else (a, b) if op <= Op.EQUAL else (a, b, c) if op == Op.SELECT else (a,)


def candidates(function: Function, unknown: Sequence[bool], steady: Sequence[bool]) -> list[Kink]:
    """The operations that may have a kink which the unknowns can move. Both masks describe the inputs."""
    record, moves, stays = _record(function), list(unknown), list(steady)
    rows, found = [[0, 0, 0, 0]] * record.n_in + record.code.tolist(), []
    for node, (op, a, b, c) in enumerate(rows[record.n_in :], record.n_in):
        moves.append(any(moves[k] for k in _operands(op, a, b, c)))
        stays.append(all(stays[k] for k in _operands(op, a, b, c)))
        if op in (Op.MAXIMUM, Op.MINIMUM) and moves[node]:
            found.append(Kink(node, Shape[Op(op).name], a, b, stays[node]))
        elif op == Op.ABS and moves[a]:
            found.append(Kink(node, Shape.ABS, a, a, stays[node]))
        elif op == Op.SELECT and moves[a]:
            if rows[a][0] == Op.EQUAL and rows[c][:2] == [Op.SQRT, rows[a][1]]:  # As `hypot` and `norm` trace.
                found.append(Kink(node, Shape.LENGTH, rows[c][1], rows[c][1], stays[node]))
            elif rows[a][0] in (Op.LESS, Op.LESS_EQUAL):
                found.append(Kink(node, Shape.BRANCH, b, c, stays[node]))
    return found


def values(function: Function, points: Array, nodes: Sequence[int] | None = None) -> Array:
    """The outputs, or these nodes, at each point: (len(points), count)."""
    record = _record(function)
    if nodes is not None:
        record = replace(record, outputs=np.array(nodes, np.int32))
    model = Model(record, [False] * record.n_in, len(record.outputs))
    return np.array([model.evaluate(point) for point in points])


def confirmed(function: Function, kinks: Sequence[Kink], points: Array) -> list[Kink]:
    """The candidates that prove to be kinks at these points, with their shapes and sizes."""
    table = values(function, points, [node for kink in kinks for node in (kink.node, kink.a, kink.b)])
    found = []
    for kink, (result, a, b) in zip(kinks, table.T.reshape(len(kinks), 3, len(points)), strict=True):
        shape = _shape_of_branch(result, a, b) if kink.shape is Shape.BRANCH else kink.shape
        distance = np.abs(result if kink.a == kink.b else a - b)
        distance = distance[np.isfinite(distance) & (distance > 0)]
        if shape is not None and len(distance):
            found.append(kink._replace(shape=shape, size=float(np.median(distance))))
    return found


def _shape_of_branch(result: Array, a: Array, b: Array) -> Shape | None:
    if (result != a).any() and (result != b).any():  # Of a jump, one side alone would pass for either.
        for shape, choose in (Shape.MAXIMUM, np.maximum), (Shape.MINIMUM, np.minimum):
            if (result == choose(a, b)).all():
                return shape
    return None


def repeat(
    function: Function, inputs: Sequence[Any], substitutes: Mapping[int, Callable[[list[Any]], Any]]
) -> tuple[list[Any], list[Any]]:
    """The outputs and all nodes, on symbols or numbers. A substitute computes its node from those before it."""
    record = _record(function)
    nodes, constants = list(inputs), record.constants
    for op, a, b, c in record.code.tolist():
        if substitute := substitutes.get(len(nodes)):
            nodes.append(substitute(nodes))
        elif op == Op.CONSTANT:
            nodes.append(constants[a])
        elif op == Op.LOOKUP:
            nodes.append(lookup(nodes[a], constants[b : b + c], constants[b + c : b + 2 * c + 1]))
        elif op == Op.SELECT:
            nodes.append(select(nodes[a], nodes[b], nodes[c]))
        else:
            nodes.append(apply(op, *[nodes[k] for k in _operands(op, a, b, c)]))
    return [nodes[k] for k in record.outputs.tolist()], nodes
