"""`DynoEngine`: tries one local solve after another until one passes every check."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines.dyno import guesses
from dynowrap._engines.dyno.descent import Budget, Descent
from dynowrap._engines.dyno.layout import Layout
from dynowrap._engines.dyno.outcome import describe, describe_plan
from dynowrap._engines.dyno.session import Session
from dynowrap._engines.dyno.sites import first_sites
from dynowrap._engines.dyno.table import Site
from dynowrap._engines.dyno.transcription import INTERRUPTIONS, Interrupted, Transcription
from dynowrap._engines.protocol import Options, Outcome, Start
from dynowrap._formulation import Formulation

_MAX_UNKNOWNS, _MAX_ROWS = 3000, 10000
_TOLERANCE, _RTOL, _SIMULATION_RTOL = 1e-9, 1e-9, 1e-10
_ITERATIONS, _ITERATIONS_PER_START, _BRIEFLY = 3000, 2000, 100
_UNSTABLE = 20.0  # A growth past this logarithm is rarely mastered without cutting the horizon.
_MOST_NODE_VALUES = 300
_MOST_DESCENTS, _MOST_INFEASIBLE = 4, 3


class _Failure(NamedTuple):
    rank: tuple[int, float]
    outcome: Outcome
    began: bool


class DynoEngine:
    """Takes any model, traced or not. It serves `simulate` too."""

    def __init__(self, formulation: Formulation, options: Options) -> None:
        self._formulation, self._options = formulation, options
        self._session = Session(formulation)

    @staticmethod
    def refusal(formulation: Formulation) -> str | None:
        f, controls = formulation, formulation.controls
        unknowns = int(f.p.free.sum() + f.x0.free.sum() + (f.grid.free if f.grid.equal else f.grid.lengths.free.sum()))
        for k in np.flatnonzero(controls.lower < controls.upper):
            unknowns += f.intervals * (controls.degree[k] + 1) - (f.intervals - 1) * controls.continuous[k]
        rows = sum(len(c.lower) * (f.intervals if c.kind == "path" else 1) for c in f.constraints)
        for count, limit, what in (unknowns, _MAX_UNKNOWNS, "unknowns"), (rows, _MAX_ROWS, "constraint rows"):
            if count > limit:
                return (
                    f"Its dense SQP takes at most {limit:,} {what}, and there are {count:,}: use fewer intervals, "
                    "or 'multiple-shooting' with a model that can be traced."
                )
        return None

    def simulate(self, start: Start, watch: Watch) -> Outcome:
        f, self._session.watch = self._formulation, watch
        with np.errstate(all="ignore"):
            sites = first_sites(self._session, start) if f.discrete else set()
            task = Transcription(self._session, Layout(f, start), self._options, _SIMULATION_RTOL, sites)
            task.lower[:], task.upper[:] = -np.inf, np.inf
            try:
                if self._options.atol is None:
                    result = task.survey(task.layout.guess)
                else:
                    task.state_sizes[: task.layout.differential] = 1
                    result = task.integrate(task.layout.guess)
            except Interrupted:
                result = self._session.latest
            return describe(task, task.layout.guess, result)

    def solve(self, start: Start, watch: Watch) -> Outcome:
        self._session.watch = watch
        with np.errstate(all="ignore"):
            budget = Budget(_ITERATIONS if self._options.max_iterations is None else self._options.max_iterations)
            return replace(self._search(start, budget), iterations=budget.used)

    def _search(self, start: Start, budget: Budget) -> Outcome:
        f = self._formulation
        sites = first_sites(self._session, start)
        if start.warm is not None and not start.shift:
            sites |= start.warm
        failures: list[_Failure] = []
        for layout, patience in self._layouts(start):
            descent, outcome = self._descend(layout, sites, budget, patience)
            if outcome.status == Status.SUCCESS:
                may_be_saddle = start.states is None and (f.running_cost or f.final_cost) and not budget.is_spent()
                return self._leave_saddle(outcome, descent, budget) if may_be_saddle else outcome
            if outcome.status in (Status.UNBOUNDED, Status.HIGH_INDEX) or descent.is_conclusive:
                return outcome
            failures.append(_Failure(self._rank(descent, outcome), outcome, descent.began))
            best = min(failures, key=lambda failure: failure.rank).outcome
            if outcome.status in INTERRUPTIONS or (outcome.status == Status.MAX_ITERATIONS and budget.is_spent()):
                best = best if math.isfinite(best.cost) else outcome
                return replace(best, status=outcome.status, detail="", not_finite_at=None, failed_at=None)
            verdicts = [failure.outcome.status for failure in failures if failure.began]
            if len(verdicts) == _MOST_DESCENTS or verdicts.count(Status.INFEASIBLE) == _MOST_INFEASIBLE:
                break
        return best

    def _layouts(self, start: Start) -> Iterator[tuple[Layout, int]]:
        """The user's guess; the same with the horizon cut into pieces, which tames instability; other guesses.

        Each comes with the iterations that it deserves.
        """
        f, patience = self._formulation, self._options.max_iterations or _ITERATIONS_PER_START
        plain = Layout(f, start)
        every = math.ceil(f.intervals * plain.differential / _MOST_NODE_VALUES)
        can_lift = 0 < every < f.intervals and len(plain.entry) > 0
        yield plain, _BRIEFLY if can_lift and self._growth(start) > _UNSTABLE else patience
        if can_lift:
            yield Layout(f, start, lift_every=every), patience
        for other in guesses.other_starts(plain):
            yield Layout(f, other), patience

    def _growth(self, start: Start) -> float:
        """The logarithm of how much the dynamics, linearised at the start, magnify an error over the horizon."""
        f = self._formulation
        point = [start.grid[0], *start.x0.guess, *f.first_controls(start.coefficients[0]), *start.p.guess]
        slopes = self._session.models[f.dynamics].jacobian(point)[:, 1 : 1 + f.n]
        if f.algebraic or not np.isfinite(slopes).all():
            return 0.0
        rates = np.linalg.eigvals(slopes)
        if f.discrete:
            return float(f.intervals * np.log(np.abs(rates).max()))
        return float((start.grid[-1] - start.grid[0]) * rates.real.max())

    def _descend(self, layout: Layout, sites: set[Site], budget: Budget, patience: int) -> tuple[Descent, Outcome]:
        options = self._options
        tolerance = _TOLERANCE if options.tol is None else options.tol
        task = Transcription(self._session, layout, options, min(_RTOL, max(tolerance, 1e-12)), sites)
        descent = Descent(task, tolerance, budget)
        descent.run(patience)
        return descent, describe_plan(descent)

    def _leave_saddle(self, outcome: Outcome, first: Descent, budget: Budget) -> Outcome:
        """Symmetry keeps unknowns at a guess of zero whether or not that is a minimum, so try moving those."""
        other = guesses.nudged(first.task.layout, first.plan, first.unmoved())
        if other is None:
            return outcome
        layout = Layout(self._formulation, other)
        descent, second = self._descend(layout, first.task.sites, budget, 2 * _BRIEFLY + 3 * budget.used)
        gain = (second.cost - outcome.cost) * (1 if self._formulation.maximize else -1)
        better = second.status == Status.SUCCESS and gain > 1e-7 * descent.task.function_sizes[0]
        return second if better or second.status == Status.UNBOUNDED else outcome

    def _rank(self, descent: Descent, outcome: Outcome) -> tuple[int, float]:
        """Feasible points by their cost, a diagnosis of infeasibility, other points, then whatever came first.

        The pieces of a lifted solve that failed do not join, so it counts only for the constraints that it names.
        """
        if not math.isfinite(outcome.cost + outcome.violation):
            return 4, 0.0
        if outcome.violation <= 1e-6 * descent.task.row_sizes()[1:].min(initial=np.inf):
            return 0, -outcome.cost if self._formulation.maximize else outcome.cost
        if descent.task.layout.lifted.any():
            return (3 if outcome.conflict else 5), outcome.violation
        return (1 if outcome.status == Status.INFEASIBLE else 2), outcome.violation
