"""From a function to its record, and from a record back to symbols."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dynowrap._trace.numpy_functions  # noqa: F401
from dynowrap._trace.record import OPERAND_COUNTS, Op, Record
from dynowrap._trace.symbol import Symbol, is_live, node_of, symbol_at
from dynowrap._trace.tape import Tape

Symbols = Callable[[int], Any]  # The symbol of each earlier node.
Changes = Mapping[int, Callable[[Symbols], Any]]


class TraceWarning(UserWarning):
    """A function could not be traced, so it runs as a slower callback with difference derivatives."""


def trace(function: Callable[[list[Any]], Any], n_in: int) -> Record:
    """Record a function of a list of symbols that returns a flat sequence, or one value, and does not branch."""
    tape = Tape(n_in)
    try:
        result = function([symbol_at(tape, node) for node in range(n_in)])
        values = [result] if isinstance(result, (Symbol, float, int)) else result
        return tape.record([node_of(tape, value) for value in values])
    finally:
        tape.close()


def inline(record: Record, inputs: Sequence[Any], changes: Changes | None = None) -> list[Any]:
    """Repeat `record` on symbols and numbers, at least one of them a symbol of a running trace.

    A node in `changes` takes the value of its function, which is handed the symbol of any node up to its own.
    """
    if len(inputs) != record.n_in:
        raise ValueError(f"The record takes {record.n_in} inputs; got {len(inputs)}.")
    tape = next(filter(is_live, inputs)).tape
    nodes = [node_of(tape, value) for value in inputs]
    constants, append = record.constants.tolist(), tape.append
    constant, lookup = int(Op.CONSTANT), int(Op.LOOKUP)
    for op, a, b, c in record.code.tolist():
        if op == constant:
            nodes.append(tape.constant(constants[a]))
        elif OPERAND_COUNTS[op] == 2:
            nodes.append(append(op, nodes[a], nodes[b]))
        elif OPERAND_COUNTS[op] == 3:
            nodes.append(append(op, nodes[a], nodes[b], nodes[c]))
        elif op == lookup:
            nodes.append(append(op, nodes[a], tape.table(constants[b : b + 2 * c + 1]), c))
        else:
            nodes.append(append(op, nodes[a]))
        if changes and (change := changes.get(len(nodes) - 1)):
            nodes[-1] = node_of(tape, change(lambda node: symbol_at(tape, nodes[node])))
    return [symbol_at(tape, nodes[output]) for output in record.outputs.tolist()]
