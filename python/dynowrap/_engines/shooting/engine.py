"""Multiple shooting: packs a start, calls Fortran once, and unpacks the outcome."""

import math
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from dynowrap import _core
from dynowrap._base import basis
from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines import Options, Outcome, Point, Start, Trajectory
from dynowrap._engines.packing import fetch_outcome, send_start
from dynowrap._engines.shooting.kinks import Kinks
from dynowrap._engines.shooting.layout import Layout, Tables
from dynowrap._engines.shooting.program import Program
from dynowrap._formulation import Formulation
from dynowrap._formulation.description import Description

MAX_NODE_SIZE = 600  # The work and memory of a step grow with its square, or faster.
TOL, RTOL, MAX_ITERATIONS = 1e-8, 1e-6, 3000


class Detail(IntEnum):
    """What else is known of a failure, as in fortran/methods/shooting/attempt.f90."""

    NO_DETAIL = 0
    RATES_JUMP = 1
    EQUALITY_BETWEEN_NODES = 2
    MET_BY_GROWTH = 3
    FALLS_FOR_EVER = 4


_REMARKS: dict[int, str] = {
    Detail.RATES_JUMP: "The dynamics or the running cost jump where a state crosses a threshold, which multiple"
    " shooting cannot differentiate; use method='dyno'.",
    Detail.EQUALITY_BETWEEN_NODES: "A path equality holds at points of each interval but not between them; raise"
    " `intervals` or the `degree` of the controls, or allow a band with `lower` and `upper`.",
    Detail.MET_BY_GROWTH: "The constraints seem to hold only where the states are so large that the integration error"
    " hides the mismatch, as at a resonance.",
    Detail.FALLS_FOR_EVER: "It still falls, ever more slowly, as an unknown that has no bound grows.",
}


class Warm(NamedTuple):
    nodes: Array  # The mesh with its states and multipliers, as Fortran packs it.
    stiff: bool


_COLD = Warm(np.zeros((0, 0), order="F"), False)
_NO_COURSE = np.zeros(0, bool)


class ShootingEngine:
    def __init__(self, formulation: Formulation, options: Options) -> None:
        self._layout = Layout(formulation)
        limit = MAX_ITERATIONS if options.max_iterations is None else options.max_iterations
        max_step = options.max_step or math.inf
        self._settings = options.tol or TOL, options.rtol or RTOL, options.atol or 0.0, max_step, limit
        self._tabled: tuple[Start, Tables] | None = None
        self._program = Program(self._layout, Kinks(formulation))
        self._description = Description(formulation)
        _core.shooting_describe(
            self._program.handle, self._description.handle, self._layout.n_integrals,
            [entry + 1 for entry in self._layout.coefficients],
            [name + 1 if isinstance(name, int) else 0 for name in self._program.row_names],
            np.transpose(self._layout.bounding_rows),
        )  # fmt: skip

    @staticmethod
    def refusal(formulation: Formulation) -> str | None:
        if not formulation.compiled:
            return "Multiple shooting needs functions that trace; use method='dyno'."
        if formulation.events:
            return "Multiple shooting does not handle events; use method='dyno'."
        size = formulation.n + formulation.controls.offset[-1] + sum(formulation.p.free.tolist())
        size += sum([len(rows.lower) for rows in formulation.constraints if rows.kind in ("integral", "periodic")])
        if size > MAX_NODE_SIZE:
            return (
                f"Multiple shooting takes up to {MAX_NODE_SIZE} states, control coefficients and free parameters"
                f" together, and this problem has {size}; use method='dyno'."
            )
        return None

    def solve(self, start: Start, watch: Watch) -> Outcome:
        layout, f, handle = self._layout, self._layout.formulation, self._program.handle
        if self._tabled is None or self._tabled[0] is not start:
            self._tabled = start, layout.tables(start)
            send_start(self._description, start)
        guess, lower, upper, fixed = self._tabled[1]
        nodes, was_stiff = start.warm or _COLD
        course = _NO_COURSE
        if start.course is not None:
            course = np.append(np.zeros(layout.n_integrals, bool), ~np.isnan(start.course[0]))
        status, detail, iterations, cost, violation, failed_at, stiff, objected, *shapes = _core.shooting_solve(
            handle, guess, lower, upper, fixed, layout.sizes, start.grid, start.states is not None, course, nodes,
            was_stiff, min(start.shift, f.intervals), *self._settings, *watch.arguments(),
        )  # fmt: skip
        grid, table, knots, packed, conflict, failure = _core.shooting_fetch(
            handle, layout.n, f.intervals + 1, 1 + 2 * layout.n_ode, len(self._program.row_names), *shapes
        )
        outcome = Outcome(
            Status(status), iterations, -cost if f.maximize else cost, violation, grid, table[layout.states].T.copy(),
            table.T[:-1].take(layout.coefficients, axis=1), layout.parameters(table[:, 0], start),
        )  # fmt: skip
        if objected:
            outcome = fetch_outcome(self._description)
            outcome.iterations = iterations
        if knots.size:
            outcome.trajectory = partial(_trajectory, knots, layout.states)
        if status == Status.SUCCESS:
            outcome.warm = Warm(packed, bool(stiff))
        elif not objected:
            outcome.detail, outcome.needs_dyno = _REMARKS.get(detail, ""), detail == Detail.RATES_JUMP
            self._name_conflict(outcome, conflict.tolist())
            if not math.isnan(failed_at):
                self._place_failure(outcome, failed_at, failure, start)
        return outcome

    def _name_conflict(self, outcome: Outcome, involved: list[int]) -> None:
        """`involved` tells it of the entries of w, and then of the rows."""
        rows = zip(self._program.row_names, involved[self._layout.n :], strict=True)
        pairs = zip(self._layout.bounding_rows, involved, strict=False)
        bounds = [row - 1 for pair, flag in pairs for row in pair if flag and row]
        names = dict.fromkeys([*[name for name, flag in rows if flag], *bounds])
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
