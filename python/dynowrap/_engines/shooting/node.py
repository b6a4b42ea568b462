"""The user's t, x, u and p at a shooting node, as symbols."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynowrap._base import basis
from dynowrap._engines.shooting.layout import Layout
from dynowrap._trace import inline, trace
from dynowrap._trace.function import Function
from dynowrap._trace.model import Model
from dynowrap._trace.record import Record

_NODE_DATA = 10  # `n_node_data` in fortran/methods/shooting/transcription.f90, which gives their order.


class Node:
    """Decodes the inputs of a record: w, the node's data and the fixed parameters."""

    def __init__(self, layout: Layout, inputs: list[Any], at_end: bool = False) -> None:
        f, grid = layout.formulation, layout.formulation.grid
        self.w = w = inputs[: layout.n]
        data = inputs[layout.n :]
        self.closes, index, start, self.length = data[6:_NODE_DATA]
        self.t, self.step = data[0], data[3]
        if layout.length is not None:
            self.length = w[layout.length]
            start = grid.t0 + index * self.length if layout.start_time is None else w[layout.start_time]
            self.t = self.t + data[1] * start + data[2] * self.length
            self.step = self.step + data[4] * start + data[5] * self.length
            if at_end and layout.start_time is not None:
                self.t = start  # The last step has moved it on already.
        self.x = w[layout.states]
        offset = f.controls.offset
        self.coefficients = [[w[i] for i in layout.coefficients[offset[k] : offset[k + 1]]] for k in range(f.m)]
        if at_end or len(layout.coefficients) == f.m:
            self.u = [values[-1] for values in self.coefficients]
        else:
            self._fraction = (self.t - start) / self.length
            self.u = [_polynomial(values, self._fraction) for values in self.coefficients]
        known = dict(zip(layout.fixed_parameters, data[_NODE_DATA:], strict=False))
        self._kinks, self._widths = layout.kinks, data[_NODE_DATA + len(known) :]
        for k, entry in layout.free_parameters.items():
            known[k] = np.exp(w[entry]) if k in layout.logarithms else w[entry]
        self.p = [known[k] for k in range(f.n_p)]

    @property
    def point(self) -> list[Any]:
        return [self.t, *self.x, *self.u, *self.p]

    def call(self, function: Function | None) -> list[Any]:
        assert function is not None and function.record is not None
        if self._kinks:
            return self._kinks.inline(function, self.point, self._widths)
        return inline(function.record, self.point)

    def rate_of(self, k: int) -> Any:
        """du/dt of a polynomial control."""
        values = self.coefficients[k]
        points = basis.nodes(len(values) - 1).tolist()
        slope = sum(
            value * _factors(points, i, self._fraction, without=j) / (points[i] - points[j])
            for i, value in enumerate(values)
            for j in range(len(values))
            if j != i
        )
        return slope / self.length


def _factors(points: list[float], i: int, fraction: Any, without: int = -1) -> Any:
    return math.prod([(fraction - x) * (1 / (points[i] - x)) for j, x in enumerate(points) if j not in (i, without)])


def _polynomial(values: list[Any], fraction: Any) -> Any:
    points = basis.nodes(len(values) - 1).tolist()
    return sum([value * _factors(points, i, fraction) for i, value in enumerate(values)])


def record_of(layout: Layout, outputs: Callable[[Node], Sequence[Any]], at_end: bool = False) -> Record:
    n_in = layout.n + _NODE_DATA + len(layout.fixed_parameters) + (2 * layout.kinks.count if layout.kinks else 0)
    return trace(lambda inputs: outputs(Node(layout, inputs, at_end)), n_in)


def model_of(record: Record, varying: range) -> Model:
    return Model(record, [k in varying for k in range(record.n_in)], len(record.outputs))
