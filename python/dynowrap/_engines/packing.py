"""A start on its way to Fortran, and an outcome on its way back, for any method that works from a description."""

import math
from collections.abc import Sequence

import numpy as np

from dynowrap import _core
from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._base.trajectory import Trajectory
from dynowrap._engines.protocol import Outcome, Point, Start
from dynowrap._formulation.description import Description

# In the order of the `objects_to_` numbers.
_OBJECTIONS = (
    "The answer seemed to converge, but its controls cannot be integrated past t = {t:.6g}.",
    "Integrated anew, the answer's controls give other states from t = {t:.6g} on, however tightly it is solved.",
    "Integrated anew, the answer's controls break {rows} at t = {t:.6g}, however tightly it is solved.",
    "The answer breaks the bounds of an unknown, or the bounds or rates of a control.",
    "Integrated anew, the answer's controls give another cost, however tightly it is solved.",
)


def send_start(description: Description, start: Start) -> None:
    guess, lower, upper, log, _ = (np.concatenate(pair) for pair in zip(start.x0, start.p, strict=True))
    states = np.empty((0, description.formulation.n)) if start.states is None else start.states
    if start.course is not None:
        states = held_course(start)
    _core.problem_set_start(
        description.handle, guess, lower, upper, log, start.lengths, start.grid, start.coefficients.T, states.T,
        start.course is not None,
    )  # fmt: skip


def held_course(start: Start) -> Array:
    """The user's guess of the states, with those that have none held where they start."""
    assert start.course is not None
    states = np.where(np.isnan(start.course), start.x0.guess, start.course)
    states[0] = start.x0.guess
    return states


def fetch_outcome(description: Description, details: Sequence[str] = ()) -> Outcome:
    """`details` are the method's own remarks, which Fortran counts from 1."""
    f = description.formulation
    verdict = _core.problem_verdict(description.handle)
    status, detail, objection, when, iterations, cost, violation, failed_at, n_knots = verdict
    grid, states, coefficients, p, knots, conflict, point = _core.problem_point(
        description.handle, f.n, f.m, f.n_p, f.controls.offset[-1], f.intervals, len(f.row_names), n_knots
    )
    cost = (-cost if f.maximize else cost) + 0.0  # The sum turns -0.0 into 0.0.
    outcome = Outcome(Status(status), iterations, cost, violation, grid, states.T, coefficients.T, p)
    outcome.conflict, outcome.detail = np.flatnonzero(conflict).tolist(), details[detail - 1] if detail else ""
    if objection and status:
        rows = " and ".join(f.row_names[row] for row in outcome.conflict)
        outcome.detail = f"{_OBJECTIONS[objection - 1].format(t=when, rows=rows)} {outcome.detail}".strip()
    if n_knots > 1:
        outcome.trajectory = Trajectory(knots[0].copy(), knots[1 : 1 + f.n].T.copy(), knots[1 + f.n :].T.copy())
    if not math.isnan(point[0]):
        outcome.not_finite_at = Point(float(point[0]), *np.split(point[1:], [f.n, f.n + f.m]))
    if not math.isnan(failed_at):
        outcome.failed_at = failed_at
    return outcome
