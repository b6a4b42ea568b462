"""Multiple shooting: the problem as it stands and, if its kinks defeat that, ever more sharply rounded ones."""

from dataclasses import replace

import numpy as np

from dynowrap._basis import Array
from dynowrap._engines import Options, Outcome, Start
from dynowrap._engines.shooting.kinks import Kinks
from dynowrap._engines.shooting.layout import Layout, Tables
from dynowrap._engines.shooting.program import RATES_JUMP, Program
from dynowrap._formulation import Formulation
from dynowrap._status import Status
from dynowrap._watch import Watch

MAX_NODE_SIZE = 600  # The work and memory of a step grow with its square, or faster.
TOL, RTOL, MAX_ITERATIONS = 1e-8, 1e-6, 1000
_SHARP_ITERATIONS, _ROUNDED_ITERATIONS = 40, 200  # Spent on a problem with kinks, and on each rounding of it.
_FIRST_WIDTH, _NARROWING = 0.1, 4
_KINKS_MAY_CAUSE = (Status.MAX_ITERATIONS, Status.STALLED, Status.INFEASIBLE, Status.NOT_FINITE)


class ShootingEngine:
    def __init__(self, formulation: Formulation, options: Options) -> None:
        self._layout, self._kinks = Layout(formulation), Kinks(formulation)
        self._rtol = options.rtol or RTOL
        self._tolerances = np.array([options.tol or TOL, self._rtol, options.atol or 0.0])
        self._limit = MAX_ITERATIONS if options.max_iterations is None else options.max_iterations
        self._tabled: tuple[Start, Tables] | None = None
        self._sharp = Program(self._layout, self._tolerances)
        self._rounded: Program | None = None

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
        if self._tabled is None or self._tabled[0] is not start:
            self._tabled = start, self._layout.tables(start)
        tables = self._tabled[1]
        limit = min(self._limit, _SHARP_ITERATIONS) if self._kinks.count else self._limit
        outcome = self._sharp.solve(start, tables, range(limit), watch)
        if not self._kinks.count or outcome.status not in _KINKS_MAY_CAUSE or outcome.detail == RATES_JUMP:
            return outcome
        return self._solve_rounded(start, tables, outcome, watch) if outcome.iterations < self._limit else outcome

    def _solve_rounded(self, start: Start, tables: Tables, sharp: Outcome, watch: Watch) -> Outcome:
        """Narrow the rounding until it no longer moves the solution. `sharp` stands if that fails."""
        if self._rounded is None:
            self._rounded = Program(Layout(self._layout.formulation, self._kinks), self._tolerances)
        latest, share, sizes = sharp, _FIRST_WIDTH, np.zeros(self._kinks.count)
        while True:
            earlier, sizes = latest, np.maximum(sizes, self._kink_sizes(latest))
            widths = share * np.where(sizes > 0, sizes, 1.0)
            rounded = tables._replace(parameters=np.concatenate((tables.parameters, widths)))
            iterations = range(earlier.iterations, min(earlier.iterations + _ROUNDED_ITERATIONS, self._limit))
            latest = self._rounded.solve(start, rounded, iterations, watch)
            if latest.status != Status.SUCCESS:
                break
            start, tables = start._replace(warm=latest.warm, shift=0), tables._replace(guess=latest.warm.table)
            if share < self._rtol / 10 or (earlier is not sharp and self._has_settled(earlier, latest)):
                # Rounding also smooths a jump, across which the steps miss part of the derivatives.
                look = self._sharp.solve(start, tables, range(latest.iterations, latest.iterations), watch)
                if look.detail != RATES_JUMP:
                    return latest
                return replace(look, status=Status.STALLED)
            share /= _NARROWING
            if earlier is not sharp:
                # What sits on a kink moves in proportion to the width.
                warm = latest.warm.moved((latest.warm.table - earlier.warm.table) / _NARROWING, self._layout.n_ode)
                start, tables = start._replace(warm=warm), tables._replace(guess=warm.table)
        if latest.status in (Status.TIME_LIMIT, Status.STOPPED) or latest.iterations >= self._limit:
            return replace(sharp, status=latest.status, iterations=latest.iterations)
        status = Status.STALLED if sharp.status == Status.MAX_ITERATIONS else sharp.status
        return replace(sharp, status=status, iterations=latest.iterations)

    def _kink_sizes(self, outcome: Outcome) -> Array:
        u = self._layout.formulation.first_controls(outcome.coefficients)
        p = np.tile(outcome.p, (len(outcome.grid), 1))
        points = np.column_stack((outcome.grid, outcome.states, np.vstack((u, u[-1:])), p))
        return self._kinks.sizes(points[np.isfinite(points).all(axis=1)])

    def _has_settled(self, earlier: Outcome, latest: Outcome) -> bool:
        """What remains of the rounding's effect is at most a third of its last change."""
        moved, ranges = np.abs(latest.states - earlier.states).max(axis=0), np.ptp(latest.states, axis=0)
        states_stay = bool((moved <= 10 * self._rtol * ranges).all())
        return states_stay and abs(latest.cost - earlier.cost) <= self._rtol * abs(latest.cost)
