"""Multiple shooting: the problem as it stands and, if its kinks defeat that, ever more sharply rounded ones."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines import Options, Outcome, Start
from dynowrap._engines.shooting.kinks import Kinks, Measures
from dynowrap._engines.shooting.layout import Layout, Tables
from dynowrap._engines.shooting.program import RATES_JUMP, Program
from dynowrap._formulation import Formulation

MAX_NODE_SIZE = 600  # The work and memory of a step grow with its square, or faster.
TOL, RTOL, MAX_ITERATIONS = 1e-8, 1e-6, 1000
_SHARP_ITERATIONS, _ROUNDED_ITERATIONS = 40, 200  # Spent on a problem with kinks, and on each rounding of it.
_FIRST_WIDTH, _NARROWING, _SETBACKS = 0.1, 0.25, 3
_FAR = 1e9  # Bounds this far apart stand for none.
_ACCEPTABLE = 10  # Times rtol: what may remain of the rounding's effect if no narrower one can be solved.
_KINKS_MAY_CAUSE = (Status.MAX_ITERATIONS, Status.STALLED, Status.INFEASIBLE, Status.NOT_FINITE)


class _Stage(NamedTuple):
    share: float  # Of each kink's size: the width of its rounding.
    outcome: Outcome
    rests_on_blend: bool  # If so, it may be one of the blend's false minima.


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
        """`sharp`, the failure on the problem as it stands, remains if this fails too."""
        stages, latest = self._narrow(start, tables, sharp, watch)
        done = latest.iterations
        if latest.status in (Status.TIME_LIMIT, Status.STOPPED):
            return replace(sharp, status=latest.status, iterations=done)
        if self._remainder(stages) <= _ACCEPTABLE * self._rtol and not stages[-1].rests_on_blend:
            # Rounding also smooths a jump, across which the steps miss part of the derivatives.
            look = self._sharp.solve(*self._predict(start, tables, stages, stages[-1].share), range(done, done), watch)
            jumps = look.detail == RATES_JUMP
            return replace(look, status=Status.STALLED) if jumps else replace(stages[-1].outcome, iterations=done)
        if sharp.status == Status.MAX_ITERATIONS and done < self._limit:  # The kinks may be innocent.
            return self._sharp.solve(start, tables, range(done, self._limit), watch)
        status = Status.MAX_ITERATIONS if done >= self._limit else sharp.status
        return replace(sharp, status=status, iterations=done)

    def _narrow(self, start: Start, tables: Tables, sharp: Outcome, watch: Watch) -> tuple[list[_Stage], Outcome]:
        """Narrow the rounding until it no longer moves the solution. Returns the stages solved, and the last tried."""
        if self._rounded is None:
            self._rounded = Program(Layout(self._layout.formulation, self._kinks), self._tolerances)
        stages: list[_Stage] = []
        latest, share, narrowing, setbacks = sharp, _FIRST_WIDTH, _NARROWING, 0
        sizes, bends, _ = self._measure(sharp)
        while True:
            widths = share * np.where(sizes > 0, sizes, 1.0)
            pairs = np.column_stack((widths, bends)).ravel()
            begin, table = self._predict(start, tables, stages, share)
            table = table._replace(parameters=np.concatenate((tables.parameters, pairs)))
            last = min(latest.iterations + _ROUNDED_ITERATIONS, self._limit)
            latest = self._rounded.solve(begin, table, range(latest.iterations, last), watch)
            if latest.status == Status.SUCCESS:
                wider, bends, clearances = self._measure(latest)
                stages.append(_Stage(share, latest, bool((clearances < 2 * widths).any())))
                if self._remainder(stages) <= self._rtol / 3:
                    return stages, latest
                sizes = np.maximum(sizes, wider)
            else:
                may_retry = stages and setbacks < _SETBACKS and latest.status in _KINKS_MAY_CAUSE
                if not may_retry or last == self._limit or self._remainder(stages) <= _ACCEPTABLE * self._rtol:
                    return stages, latest
                setbacks, narrowing = setbacks + 1, narrowing**0.5
            share = stages[-1].share * narrowing

    def _predict(self, start: Start, tables: Tables, stages: list[_Stage], share: float) -> tuple[Start, Tables]:
        """Where to start for this share. What sits on a kink moves in proportion to the width."""
        if not stages:
            return start, tables
        warm = stages[-1].outcome.warm
        if len(stages) > 1:
            before, last = stages[-2:]
            reach = (share - last.share) / (last.share - before.share)
            warm = warm.moved(reach * (warm.table - before.outcome.warm.table), self._layout.n_ode)
        return start._replace(warm=warm, shift=0), tables._replace(guess=warm.table)

    def _measure(self, outcome: Outcome) -> Measures:
        f = self._layout.formulation
        u = f.first_controls(outcome.coefficients)
        p = np.tile(outcome.p, (len(outcome.grid), 1))
        points = np.column_stack((outcome.grid, outcome.states, np.vstack((u, u[-1:])), p))
        # Controls that rest on a kink are noise, and only their bounds tell how far they could move.
        lower, upper, reach = f.controls.lower, f.controls.upper, np.abs(u).max(axis=0, initial=0.0)
        resting = np.flatnonzero((reach < 1e-3 * (upper - lower)) & (upper - lower < _FAR))
        points[:2, 1 + f.n + resting] = lower[resting], upper[resting]
        return self._kinks.measure(points[np.isfinite(points).all(axis=1)])

    @staticmethod
    def _remainder(stages: list[_Stage]) -> float:
        """The relative effect that the last rounding still has, if that falls in proportion to the width."""
        if len(stages) < 2:
            return math.inf
        (wider, before, _), (share, last, _) = stages[-2:]
        tiny = 1e-100
        moved = np.abs(last.states - before.states).max(axis=0) / np.maximum(np.ptp(last.states, axis=0), tiny)
        change = max(moved.max() / 10, abs(last.cost - before.cost) / max(abs(last.cost), tiny))
        # Even where nothing moves, a function is off by the square of the share.
        return float(np.clip(change * share / (wider - share), share**2, 1e4 * share))
