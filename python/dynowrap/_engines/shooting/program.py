"""A problem as the Fortran core of multiple shooting holds it."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dynowrap import _core
from dynowrap._base import basis
from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines import Outcome, Point, Start, Trajectory
from dynowrap._engines.shooting import functions
from dynowrap._engines.shooting.functions import Place
from dynowrap._engines.shooting.layout import Layout, Tables
from dynowrap._engines.shooting.node import model_of, record_of
from dynowrap._engines.shooting.points import interval_points

# In the order of fortran/methods/shooting/attempt.f90.
_DETAILS = (
    "",
    "The dynamics or the running cost jump where a state crosses a threshold, which multiple shooting cannot"
    " differentiate; use method='dyno'.",
    "A path equality holds at points of each interval but not between them; raise `intervals` or the `degree` of"
    " the controls, or allow a band with `lower` and `upper`.",
    "The constraints seem to hold only where the states are so large that the integration error hides the mismatch,"
    " as at a resonance.",
)
RATES_JUMP = _DETAILS[1]
_NOTHING = np.zeros((0, 0), order="F")


class Warm(NamedTuple):
    nodes: Array  # The mesh with its states and multipliers, as Fortran packs it.
    stiff: bool
    table: Array  # w at each grid point.

    def moved(self, change: Array, n_ode: int) -> "Warm":
        """With `change` added to the table, and its interpolation to the states at the nodes."""
        nodes, places = self.nodes.copy(order="F"), self.nodes[0] - 1 + self.nodes[1]
        for i in range(n_ode):
            nodes[3 + i] += np.interp(places, np.arange(change.shape[1]), change[i])
        return Warm(nodes, self.stiff, self.table + change)


_COLD = Warm(_NOTHING, False, _NOTHING)


class Program:
    _handle = 0

    def __init__(self, layout: Layout, tolerances: Array) -> None:
        self._layout, self._tolerances, self._free = layout, tolerances, _core.shooting_free
        formulation = layout.formulation
        needed = [rows.time for rows in formulation.constraints if rows.time is not None]
        breaks = [] if formulation.discrete else [t for t in formulation.breakpoints if t < formulation.grid.tf_upper]
        pins = sorted({*needed, *breaks})
        groups = functions.groups(layout, pins)
        self._names = [name for group in groups for name in group.names]
        sizes = [layout.n_ode, formulation.algebraic, layout.n_states, layout.n_lasting, layout.n]
        sizes += [0 if layout.length is None else layout.length + 1, pins.index(max(needed)) + 1 if needed else 0]
        sizes += [formulation.discrete, any([group.place == Place.PATH for group in groups])]

        records = [record_of(layout, partial(functions.rates, layout)), *[group.record for group in groups]]
        self._models = [model_of(record, range(layout.n)) for record in records]
        handles = [model.handle for model in self._models]
        handles.insert(1, 0)
        if formulation.algebraic:
            self._models.append(model_of(record_of(layout, partial(functions.residuals, layout)), layout.algebraic))
            handles[1] = self._models[-1].handle
        limits = np.array([pair for group in groups for pair in group.limits]).reshape(-1, 2)
        places = [int(group.place) for group in groups]
        points = interval_points(layout, groups)
        self._handle, status = _core.shooting_new(sizes, handles, places, limits, pins, points)
        if status != Status.SUCCESS:
            raise MemoryError("The constraints are too large to differentiate twice; use method='dyno'.")

    def __del__(self) -> None:
        if self._handle:
            self._free(self._handle)

    def solve(self, start: Start, tables: Tables, iterations: range, watch: Watch) -> Outcome:
        """`iterations` runs from the count so far to the limit."""
        layout, f = self._layout, self._layout.formulation
        guess, lower, upper, fixed = tables
        warm = start.warm or _COLD
        shift = min(start.shift, f.intervals)
        switches = start.states is not None, warm.stiff, shift, iterations.start, iterations.stop
        counts, figures = _core.shooting_solve(
            self._handle, guess, lower, upper, layout.sizes, start.grid, fixed, warm.nodes, switches,
            self._tolerances, *watch.arguments(),
        )  # fmt: skip
        status, detail, done, stiff, n_knots, height, nodes = counts.tolist()
        cost, violation, failed_at = figures.tolist()
        grid, table, knots, packed, conflict, failure = _core.shooting_fetch(
            self._handle, layout.n, f.intervals + 1, 1 + 2 * layout.n_ode, n_knots, height, nodes,
            layout.n + len(self._names),
        )  # fmt: skip
        outcome = Outcome(
            Status(status), done, -cost if f.maximize else cost, violation, grid, table[layout.states].T.copy(),
            table.T[:-1].take(layout.coefficients, axis=1), layout.parameters(table[:, 0], start),
        )  # fmt: skip
        if n_knots:
            outcome.trajectory = partial(_trajectory, knots, layout.states)
        if status == Status.SUCCESS:
            outcome.warm = Warm(packed, bool(stiff), table)
        else:
            outcome.detail = _DETAILS[detail]
            self._name_conflict(outcome, conflict[layout.n :].tolist())
            if not math.isnan(failed_at):
                self._place_failure(outcome, failed_at, failure, start)
        return outcome

    def _name_conflict(self, outcome: Outcome, involved: list[int]) -> None:
        names = dict.fromkeys([name for name, flag in zip(self._names, involved, strict=True) if flag])
        outcome.conflict = sorted([name for name in names if isinstance(name, int)])
        if others := [name for name in names if name and isinstance(name, str)]:
            outcome.detail = f"The conflict involves {' and '.join(others)}. {outcome.detail}".strip()

    def _place_failure(self, outcome: Outcome, t: float, w: Array, start: Start) -> None:
        layout = self._layout
        if outcome.status == Status.NOT_FINITE:
            _, fraction = basis.locate(outcome.grid, np.array([t]))
            degrees, first = layout.formulation.controls.degree, np.zeros(1, np.intp)
            u = basis.evaluate_within(degrees, w[None, layout.coefficients], first, fraction)[0]
            outcome.not_finite_at = Point(t, w[layout.states], u, layout.parameters(w, start))
        else:
            outcome.failed_at = t


def _trajectory(knots: Array, states: slice) -> Trajectory:
    n_ode = len(knots) // 2
    return Trajectory(knots[0].copy(), knots[1:][states].T.copy(), knots[1 + n_ode :][states].T.copy())
