"""One local solve: run the SQP, check what it found, mend what the checks show, and run it again."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._engines.dyno import checks, scaling
from dynowrap._engines.dyno.layout import Coordinates
from dynowrap._engines.dyno.polynomials import broken_limits
from dynowrap._engines.dyno.session import Optimum, Pass
from dynowrap._engines.dyno.sites import around_peaks, pinned_at_breakpoints
from dynowrap._engines.dyno.transcription import Interrupted, Transcription, unless_interrupted
from dynowrap._engines.protocol import Point

_MOST_ROUNDS = 40
_MOST_DERIVATIVES = 50_000_000
_MOST_RESCALINGS = 6
_GAP_REMAINDER = 1e-3  # Of a violation at the guess: what may be left of it, however large the states have grown.
_EQUALITY_REMAINDER = 1e-3  # Of its size: what an equality path may keep between its sites.


@dataclass
class Budget:
    """The iterations of a whole solve."""

    limit: int
    used: int = 0

    def is_spent(self) -> bool:
        return self.used >= self.limit


class Descent:
    """After `run`, `plan` is the best point and `status`, `conflict` and `detail` tell how it ended."""

    def __init__(self, task: Transcription, tolerance: float, budget: Budget) -> None:
        self.task, self.tolerance, self.budget = task, tolerance, budget
        self.plan = task.layout.plan(task.layout.guess[task.layout.entry])
        self.status = Status.STALLED
        self.conflict: list[int] = []
        self.detail = ""
        self.not_finite_at: Point | None = None
        self.is_conclusive = False  # Whether a failure would recur from any other start.
        self.began = False  # Whether the guess could be integrated.
        self._first_sites = frozenset(task.sites)
        # The error in a row, relative to its size, that counts as none.
        self._allowance = max(tolerance, task.rtol, min(30 * task.rtol, 1e-6))
        self._rescalings = 0
        self._may_restart = True
        self._gaps = np.full(len(task.equalities), np.inf)  # See `scaling.plain_gaps`.

    def run(self, most_iterations: int) -> None:
        try:
            self.status = self._descend(min(self.budget.limit, self.budget.used + most_iterations))
        except Interrupted as interruption:
            self.status = interruption.status

    def unmoved(self) -> NDArray[np.bool_]:
        """After success: the variables that are still at their guess, though no bound is seen to hold them."""
        coordinates = self._coordinates
        y = coordinates.of_plan(self.plan)
        still = np.abs(y - coordinates.of_plan(self.task.layout.guess)) <= 1e-6
        return still if still.all() else still & (coordinates.lower < y) & (y < coordinates.upper)

    def _descend(self, last_iteration: int) -> Status:
        task = self.task
        base = task.survey(self.plan, scaling.ROUGH_RTOL)
        if base.status != Status.SUCCESS:
            return base.status
        self.began = True
        if len(self.plan) * len(task.table.kinds) > _MOST_DERIVATIVES and len(task.layout.entry):
            return Status.TOO_LARGE
        self._gaps = scaling.plain_gaps(task, self.plan, base)
        self._use_scales(scaling.first_scales(task, self.plan, base))
        if not len(task.layout.entry):
            return self._judge_fixed_plan()
        task.noisy |= abs(base.values[0]) > 10 * task.function_sizes[0]
        self._excuse_invariants()
        self._distrust_adjoints()
        for _ in range(_MOST_ROUNDS):
            found = self._optimise(last_iteration)
            if found.status in (Status.MAX_ITERATIONS, Status.UNBOUNDED):
                return found.status
            result = task.integrate(self.plan)
            if result.status != Status.SUCCESS:
                return result.status
            verdict = self._review(found, result)
            if verdict is not None:
                return verdict
        self.detail = "The path constraints still did not hold between the points at which they were enforced."
        return Status.STALLED

    def _use_scales(self, scale: Array) -> None:
        self._coordinates = Coordinates(self.task.layout, scale)
        if len(scale):
            self.task.session.set_variables(self._coordinates)
            self._hessian = scaling.first_hessian(self.task, self._coordinates, self._coordinates.of_plan(self.plan))
            self._least_curvature = np.minimum(self._hessian.diagonal(), 1 / self.task.formulation.intervals)

    def _excuse_invariants(self) -> None:
        task = self.task
        kept = checks.invariants(task, self._coordinates, self.plan, self._allowance)
        kept &= np.isinf(self._gaps)  # Against a huge size even a plain gap looks closed.
        if kept.any():
            task.leeway[kept] = 3 * self._allowance * task.function_sizes[1:][kept]
            task.rebuild()

    def _optimise(self, last_iteration: int) -> Optimum:
        task, used = self.task, self.budget.used
        task.send_sizes()
        y = self._coordinates.of_plan(self.plan)
        found = task.session.optimise(self.plan, y, self._hessian, self.tolerance, used, last_iteration - used)
        self.budget.used += found.iterations
        self.plan, self._hessian = self._coordinates.plan(found.y), found.hessian
        rows = np.unique(task.table.kinds[found.conflicting]) - 1
        self.conflict = rows[rows < task.table.user_rows].tolist()
        self.not_finite_at = task.session.not_finite_at() if found.status == Status.NOT_FINITE else None
        unless_interrupted(found.status)
        return found

    def _review(self, found: Optimum, result: Pass) -> Status | None:
        """The ending, or None if something was mended and the SQP should go on."""
        task = self.task
        if task.cover(result.grid[-1]) or self._rescale(result):
            return None
        if not self._has_converged(found, result):
            if self._distrust_adjoints() or self._restart(found):
                return None
            return Status.STALLED if found.status == Status.SUCCESS else found.status
        result = task.integrate(self.plan)  # The search for peaks reads the latest pass.
        worst, peaks = task.violations(result, floor=self._allowance)
        if np.isnan(worst).any():
            self.not_finite_at = task.session.not_finite_at()
            return Status.NOT_FINITE
        if self._refine(result, peaks) or self._distrust_adjoints():
            return None
        return self._confirm(result, worst)

    def _confirm(self, result: Pass, worst: Array) -> Status | None:
        """The ending, by a tighter integration; None if the optimiser's own was too loose and has been tightened."""
        task = self.task
        finer = task.integrate(self.plan, task.finer_rtol())
        doubt = 10 * task.finer_rtol() * task.function_sizes[1:]
        still_open = task.table.worst(finer.values) + doubt > _GAP_REMAINDER * self._gaps
        if checks.agree(task, result, finer, 3 * self._allowance) and not still_open.any():
            return self._judge_feasibility(worst)
        if task.tighten():
            return None
        if still_open.any():
            self.conflict, self.is_conclusive = np.flatnonzero(still_open).tolist(), True
            self.detail = "They seem to hold only where the states are so large that integration error decides."
            return Status.INFEASIBLE
        self.detail = "The result still changed at the tightest tolerance; the dynamics may be too unstable."
        return Status.INTEGRATION_FAILED

    def _has_converged(self, found: Optimum, result: Pass) -> bool:
        """Whether the point is feasible and stationary. The SQP stalls at some that are, for noise or for a kink."""
        task, allowance = self.task, self._allowance
        feasible = (task.table.excess(result.values) <= allowance * task.row_sizes()).all()
        if found.status not in (Status.SUCCESS, Status.STALLED) or not feasible:
            return False
        stationarity, limit = checks.Stationarity(task, self._coordinates, found), 2 * allowance**0.5
        if found.status == Status.SUCCESS and stationarity.is_within(limit):
            return True
        return stationarity.gain_left(self._least_curvature) <= 3 * allowance or stationarity.holds_at_a_kink(limit)

    def _rescale(self, result: Pass) -> bool:
        if self._rescalings == _MOST_RESCALINGS:
            return False
        scale = scaling.rescale(self.task, self.plan, result, self._coordinates.scale)
        if scale is not None:
            self._rescalings += 1
            self._use_scales(scale)
        return scale is not None

    def _restart(self, found: Optimum) -> bool:
        """Once, go on from a stall with a fresh Hessian and a tighter integration."""
        if not self._may_restart or found.status == Status.INFEASIBLE:
            return False
        self._may_restart = False
        self.task.tighten()
        self._use_scales(self._coordinates.scale)
        return True

    def _distrust_adjoints(self) -> bool:
        """If they prove wrong here, use differences from now on."""
        task = self.task
        if task.differences or not checks.adjoints_fail(task, self._coordinates, self._coordinates.of_plan(self.plan)):
            return False
        task.differences = True
        task.tighten()
        return True

    def _refine(self, result: Pass, peaks: Array) -> bool:
        """Enforce paths and the limits of controls where they are broken; tell whether they were anywhere."""
        task, f = self.task, self.task.formulation
        peaks = peaks[~task.equalities[peaks[:, 0].astype(np.intp)]]
        pinned, moving = pinned_at_breakpoints(peaks, result.grid, task.breakpoints) if f.grid.free else (set(), peaks)
        sites = (pinned | around_peaks(task.sites, moving)) - task.sites
        lengths = self.plan[: f.intervals]
        limits = {
            limit
            for limit, excess in broken_limits(f.controls, task.layout.coefficients(self.plan), lengths)
            if excess * (lengths[limit.interval] if limit.on_rate else 1)
            > self._allowance / 10 * task.sizes[1 + f.n + limit.control]
        }
        if not sites and limits <= task.limits:
            return False
        # Added sites that have fallen far behind only slow the SQP down, unless free lengths can bring them back.
        if sites and (f.grid.equal or not f.grid.free):
            room = -task.table.excess(result.values) / task.row_sizes()
            far = 10 * (peaks[:, 3] / task.function_sizes[1 + peaks[:, 0].astype(np.intp)]).max()
            task.sites -= {site for site, row in task.table.site_rows.items() if room[row] > far} - self._first_sites
        task.sites |= sites
        task.limits |= limits
        task.rebuild()
        return True

    def _judge_feasibility(self, worst: Array) -> Status:
        task = self.task
        allowed = 10 * self._allowance
        relative = worst / task.function_sizes[1:]
        if (relative > allowed)[~task.equalities].any():
            return Status.STALLED
        self.conflict = np.flatnonzero(relative > max(_EQUALITY_REMAINDER, allowed)).tolist()
        if self.conflict:
            self.is_conclusive = True
            self.detail = (
                "The equality holds at its collocation points, but the controls cannot keep it between them: "
                "raise their `degree` or the number of `intervals`."
            )
        return Status.INFEASIBLE if self.conflict else Status.SUCCESS

    def _judge_fixed_plan(self) -> Status:
        result = self.task.integrate(self.plan, self.task.finer_rtol())
        if result.status != Status.SUCCESS:
            return result.status
        worst, _ = self.task.violations(result)
        if np.isnan(worst).any():
            self.not_finite_at = self.task.session.not_finite_at()
            return Status.NOT_FINITE
        self.conflict = np.flatnonzero(worst > 10 * self._allowance * self.task.function_sizes[1:]).tolist()
        return Status.INFEASIBLE if self.conflict else Status.SUCCESS
