"""What the engine hands back about a plan."""

import math
from dataclasses import replace

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines.dyno.descent import Descent
from dynowrap._engines.dyno.polynomials import broken_limits
from dynowrap._engines.dyno.session import Pass
from dynowrap._engines.dyno.transcription import Interrupted, Transcription
from dynowrap._engines.protocol import Outcome

_GRACE_SECONDS = 0.25  # Past the time limit, for describing the best point.
_BLOWN_UP = 1e30  # Times its size: a state this large failed by growing, whatever then overflowed.


def describe(task: Transcription, plan: Array, result: Pass) -> Outcome:
    """The outcome of the session's latest pass, which was on `plan`."""
    f, layout = task.formulation, task.layout
    grid = result.grid if f.grid.free else layout.start.grid.copy()
    if f.grid.tf_lower == f.grid.tf_upper and math.isclose(grid[-1] - grid[0], f.grid.tf - grid[0], rel_tol=1e-7):
        grid = np.minimum(grid, f.grid.tf)
        grid[-1] = f.grid.tf
    states, coefficients = np.ascontiguousarray(result.states), layout.coefficients(plan).copy()
    outcome = Outcome(result.status, 0, math.nan, math.nan, grid, states, coefficients, layout.parameters(plan).copy())
    if result.status == Status.SUCCESS:
        outcome.cost = float(-result.values[0] if f.maximize else result.values[0]) + 0.0
        outcome.violation = _violation(task, plan, result)
    elif result.status == Status.NOT_FINITE and (result.largest > _BLOWN_UP * task.state_sizes).any():
        outcome.status, outcome.failed_at = Status.INTEGRATION_FAILED, result.reached
    elif result.not_finite_at is not None:
        outcome.not_finite_at = result.not_finite_at
    elif result.status != Status.TIME_LIMIT:
        outcome.failed_at = result.reached
    if not f.discrete:
        outcome.trajectory = task.session.trajectory(10 * task.rtol * np.maximum(result.largest, 1e-300))
    return outcome


def _violation(task: Transcription, plan: Array, result: Pass) -> float:
    f, table = task.formulation, task.table
    try:
        worst = task.violations(result)[0].max(initial=0.0)
    except Interrupted:
        worst = table.worst(result.values).max(initial=0.0)
    limits = broken_limits(f.controls, task.layout.coefficients(plan), plan[: f.intervals])
    of_time_and_states = (table.kinds > table.user_rows) & (table.kinds <= table.user_rows + 1 + f.n)
    return float(np.max([worst, *table.excess(result.values)[of_time_and_states], *[by for _, by in limits]]))


def describe_plan(descent: Descent) -> Outcome:
    """The outcome of a descent, with figures from a tighter integration than the optimiser saw."""
    task, session, watch = descent.task, descent.task.session, descent.task.session.watch
    if descent.status in (Status.TIME_LIMIT, Status.STOPPED):
        session.watch = Watch(_GRACE_SECONDS if descent.status == Status.TIME_LIMIT else None)
    try:
        tighter = descent.status == Status.SUCCESS
        result = task.integrate(descent.plan, task.finer_rtol() if tighter else None)
    except Interrupted:
        result = session.latest
    outcome = describe(task, descent.plan, result)
    session.watch = watch
    outcome.warm = frozenset(task.sites)
    if result.status != Status.SUCCESS and descent.status not in (Status.TIME_LIMIT, Status.STOPPED, Status.UNBOUNDED):
        return outcome
    infeasible = descent.status == Status.INFEASIBLE
    return replace(
        outcome,
        status=descent.status,
        conflict=descent.conflict if infeasible else (),
        detail=descent.detail,
        not_finite_at=descent.not_finite_at,
        failed_at=None,
    )
