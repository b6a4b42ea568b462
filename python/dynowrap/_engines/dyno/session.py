"""The Fortran core, set up for one formulation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynowrap import _core
from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._base.trajectory import Trajectory
from dynowrap._base.watch import Watch
from dynowrap._engines.dyno.layout import Coordinates, Layout
from dynowrap._engines.dyno.table import Table
from dynowrap._engines.protocol import Point
from dynowrap._formulation import Formulation
from dynowrap._formulation.description import Description
from dynowrap._trace.function import Function

ANY_STEPS = 2**31 - 1


class Pass(NamedTuple):
    """One integration of a plan, as far as it came."""

    status: Status
    values: Array  # The minimised cost, then the table's rows.
    steps: int
    grid: Array
    states: Array
    largest: Array  # Of each state, in magnitude.
    not_finite_at: Point | None
    reached: float


class Optimum(NamedTuple):
    """Where the SQP ended. The arrays for the functionals start with the cost."""

    status: Status
    iterations: int
    y: Array
    values: Array
    multipliers: Array
    conflicting: NDArray[np.bool_]
    hessian: Array


class Session:
    """Owns the models and the core's memory. Call the `set_` methods, then `integrate`, then what reads a pass."""

    handle = 0
    latest: Pass  # Of the last `integrate`.

    def __init__(self, formulation: Formulation) -> None:
        f = self.formulation = formulation
        functions = [f.dynamics, *[function for function in f.functions if function is not f.dynamics]]
        self.numbers: dict[Function | None, int] = {None: 0} | {function: k + 1 for k, function in enumerate(functions)}
        self.integrands = [c.function for c in f.constraints if c.kind == "integral" and c.function]
        if f.running_cost is not None:
            self.integrands.insert(0, f.running_cost)
        self.description = Description(f)
        self.models = self.description.models
        self.watch = Watch()
        self._rows = 0
        self._free = _core.cvp_free  # Still there when the interpreter shuts down.
        self.handle = _core.cvp_new(self.description.handle)

    def __del__(self) -> None:
        if self.handle:
            self._free(self.handle)

    def set_plan(self, layout: Layout, breakpoints: Array) -> None:
        _core.cvp_set_plan(self.handle, layout.width, layout.lifted, layout.start.x0.guess, layout.free_x0, breakpoints)

    def set_table(self, table: Table) -> None:
        self._rows = len(table.kinds)
        _core.cvp_set_rows(self.handle, table.lower, table.upper, table.integrand_rows, *table.terms())

    def set_sizes(
        self, accuracy: tuple[float, ...], differences: tuple[bool, bool], point: Array, inputs: Array, rows: Array
    ) -> None:
        """`accuracy` is rtol, atol and the adjoints' slack; `point` holds the sizes, lower and upper of t, x, u, p.

        `differences` tells whether they replace the adjoints, and whether those of callbacks are central.
        """
        _core.cvp_set_sizes(self.handle, accuracy, differences, point[0], point[1], point[2], inputs, rows)

    def set_variables(self, coordinates: Coordinates) -> None:
        _core.cvp_set_variables(self.handle, *coordinates.as_map())

    def integrate(self, plan: Array, steps: int = ANY_STEPS) -> Pass:
        values, taken, status = _core.cvp_values(self.handle, plan, steps, *self.watch.arguments(), self._rows)
        grid, states, largest, _, reached = self._states()
        point = self.not_finite_at() if status == Status.NOT_FINITE else None
        self.latest = Pass(Status(status), values, taken, grid, states.T, largest, point, reached)
        return self.latest

    def _states(self) -> tuple[Array, Array, Array, Array, float]:
        f = self.formulation
        return _core.cvp_states(self.handle, f.n, f.intervals + 1, 1 + f.n + f.m + f.n_p)

    def not_finite_at(self) -> Point | None:
        """Where a function last gave NaN or infinity, in the latest pass or since."""
        f, z = self.formulation, self._states()[3]
        return None if np.isnan(z[0]) else Point(float(z[0]), *np.split(z[1:], [f.n, f.n + f.m]))

    def gradients(self, plan: Array, y: Array) -> tuple[Status, Array, Array]:
        """The functionals, and their gradients by y as (len(y), functionals)."""
        values, gradients, status = _core.cvp_gradients(self.handle, plan, y, *self.watch.arguments(), self._rows)
        return Status(status), values, gradients

    def optimise(self, plan: Array, y: Array, hessian: Array, tolerance: float, done: int, most: int) -> Optimum:
        y, values, multipliers, conflicting, hessian, iterations, status = _core.cvp_optimise(
            self.handle, plan, y, hessian, tolerance, [done, min(most, 2**30)], *self.watch.arguments(), self._rows
        )
        return Optimum(Status(status), iterations, y, values, multipliers, conflicting != 0, hessian)

    def peaks(self, function: Function | None, lower: Array, upper: Array, floor: Array) -> tuple[Status, Array, Array]:
        """The worst excess of each output, and rows (output, interval, fraction, excess) for maxima above `floor`."""
        arguments = self.watch.arguments()
        worst, count, status = _core.cvp_peaks(self.handle, self.numbers[function], lower, upper, floor, *arguments)
        return Status(status), worst, _core.cvp_table(self.handle, 4, count).T - [1, 1, 0, 0]

    def trajectory(self, tolerance: Array) -> Trajectory | None:
        n = len(tolerance)
        count, status = _core.cvp_knots(self.handle, tolerance, *self.watch.arguments())
        knots = _core.cvp_table(self.handle, 1 + 2 * n, count).T
        if status != Status.SUCCESS or count < 2:
            return None
        return Trajectory(*map(np.ascontiguousarray, (knots[:, 0], knots[:, 1 : 1 + n], knots[:, 1 + n :])))
