"""The engine: minimise, check against a tighter integration, and tighten if they disagree."""

import math

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines import Options, Outcome, Point, Start
from dynowrap._engines.principal_planes import (
    MAX_SENSITIVITIES,
    MAX_UNKNOWNS,
    Settings,
    default_iterations,
    sensitivities,
)
from dynowrap._engines.seek.index import Index, Response, Variables
from dynowrap._formulation import Formulation

_TOL = 1e-8
_TIGHTEST_RTOL = 1e-13
_TIGHTENING = 30
_GRACE_SECONDS = 0.5  # For the response after the time limit.
_INTERRUPTED = (Status.TIME_LIMIT, Status.STOPPED)
_TOO_SENSITIVE = "The result depends too strongly on integration error; method='multiple-shooting' copes with that."


class SeekEngine:
    def __init__(self, formulation: Formulation, options: Options) -> None:
        self._formulation, self._options, self._index = formulation, options, Index(formulation)
        self._tol = options.tol or _TOL
        self._rtol = max(options.rtol or min(self._tol, _TOL) / 100, _TIGHTEST_RTOL * _TIGHTENING)
        self._accuracy = max(self._tol, 100 * self._rtol, 100 * (options.atol or 0))
        targets = np.concatenate([np.empty(0), *[c.lower for c in formulation.constraints]])
        self._feasible = self._accuracy * np.maximum(np.abs(targets), 1)

    @staticmethod
    def refusal(formulation: Formulation) -> str | None:
        f = formulation
        has_cost = f.running_cost is not None or f.final_cost is not None
        unknowns = int(f.x0.free.sum() + f.p.free.sum())
        obstacles = {
            "controls": f.m > 0,
            "a free final time or free interval lengths": f.grid.free,
            "discrete dynamics": f.discrete,
            "events": bool(f.events),
            **{f"the {c.kind} constraint {c.name}": c.kind in ("path", "integral") for c in f.constraints},
            **{f"the inequality {c.name}": bool((c.lower < c.upper).any()) for c in f.constraints},
            "constraints beside a cost": has_cost and bool(f.constraints),
            f"over {MAX_UNKNOWNS:,} unknowns": unknowns > MAX_UNKNOWNS,
            f"over {MAX_SENSITIVITIES:,} sensitivity equations": sensitivities(f.n, unknowns) > MAX_SENSITIVITIES,
        }
        if not any(obstacles.values()):
            return None
        other = "'multiple-shooting'" if f.discrete and f.compiled else "'dyno'"
        return (
            f"It has {next(name for name, found in obstacles.items() if found)}, and 'seek' only finds parameters and "
            f"initial states, for a cost or for equalities at given times. Use method={other} or 'auto'."
        )

    def solve(self, start: Start, watch: Watch) -> Outcome:
        variables, index = Variables(start), self._index
        index.size_differences(variables)
        limit = self._options.max_iterations
        left = budget = default_iterations(len(variables.x)) if limit is None else limit
        rtol, gtol, detail = self._rtol, self._tol, ""
        while True:
            status, value = Status.SUCCESS, math.nan
            if len(variables.x):
                index.set(variables, rtol, self._atol(start, rtol))
                settings = Settings(gtol, noise=10 * rtol, max_iterations=left, joint=True, distrust=True)
                run = index.minimise(variables, settings, self._relayed(watch, budget - left))
                status, value, left = run.status, run.value, left - run.iterations
            if math.isfinite(value) or not len(variables.x):
                rtol = max(rtol / _TIGHTENING, _TIGHTEST_RTOL)
            index.set(variables, rtol, self._atol(start, rtol))
            response = index.replay(variables.x, Watch(_GRACE_SECONDS) if status in _INTERRUPTED else watch)
            verdict = self._verdict(status, value, response, exhaustive=gtol == 0)
            if verdict is not None:
                break
            if rtol == _TIGHTEST_RTOL and gtol == 0:
                verdict, detail = Status.STALLED, _TOO_SENSITIVE
                break
            gtol = 0.0
        return self._outcome(verdict, budget - left, start, variables, response, detail)

    def _atol(self, start: Start, rtol: float) -> Array:
        """By default relative to each state's start, so that small units lose no digits."""
        sizes = np.abs(start.x0.guess).clip(max=1.0)
        if self._options.atol is not None:
            return np.full(len(sizes), self._options.atol * rtol / self._rtol)
        return rtol / 100 * np.where(sizes > 1e-6 * sizes.max(), sizes, sizes.max() or 1.0)

    def _relayed(self, watch: Watch, done: int) -> Watch:
        """The same watch, told the iterations of all passes, and a sum of squares as a violation."""
        observer, remaining, delay = watch.arguments()
        residuals = bool(self._formulation.constraints)

        def relay(iteration: int, value: float, _: float) -> bool:
            return bool(watch(done + iteration, np.array([0.0, math.sqrt(value)] if residuals else [value, 0.0])))

        return Watch(remaining, relay if observer else None, delay)

    def _verdict(self, status: Status, value: float, response: Response, *, exhaustive: bool) -> Status | None:
        """None asks for another pass, at the tighter tolerances and until the gradient stops falling."""
        if status in _INTERRUPTED:
            return status
        if response.status != Status.SUCCESS:
            return status if status == Status.UNBOUNDED else response.status
        if self._formulation.constraints:
            if (np.abs(response.residuals) <= self._feasible).all():
                return Status.SUCCESS
            if math.isnan(value) and status == Status.SUCCESS:
                return Status.INFEASIBLE  # There is no unknown.
            if status not in (Status.SUCCESS, Status.STALLED):
                return status
            if not (exhaustive and math.isclose(value, response.value, rel_tol=1e-3)):
                return None
            return Status.INFEASIBLE if status == Status.SUCCESS else status
        disagree = abs(response.value - value) > 100 * self._accuracy * max(abs(value), 1)
        return None if status == Status.SUCCESS and disagree else status

    def _outcome(
        self, status: Status, iterations: int, start: Start, variables: Variables, response: Response, detail: str
    ) -> Outcome:
        f = self._formulation
        x0, p = np.split(variables.entries(), [f.n])
        states, differential = response.states, slice(f.n - f.algebraic)
        if f.initial is None:
            states[0, differential] = x0[differential]
        misses = np.abs(response.residuals)
        cost = 0.0 if f.constraints else -response.value if f.maximize else response.value
        outcome = Outcome(
            status, iterations, cost, float(misses.max(initial=0.0)), start.grid.copy(), states,
            start.coefficients.copy(), p, response.trajectory, np.flatnonzero(misses > self._feasible).tolist(),
        )  # fmt: skip
        outcome.detail = detail
        if response.status == status and status in (Status.NOT_FINITE, Status.INTEGRATION_FAILED):
            outcome.failed_at = response.reached
        if response.status == status == Status.NOT_FINITE and np.isfinite(states[-1]).all():
            outcome.not_finite_at = Point(f.grid.tf, states[-1], np.empty(0), p)
        return outcome
