"""What to tell the user about the ending of a solve, and which of two failures tells more."""

import math
from dataclasses import replace

import numpy as np

from dynowrap._base.messages import ENDINGS
from dynowrap._base.status import Status
from dynowrap._base.trajectory import Trajectory
from dynowrap._engines import Outcome, Point, Start
from dynowrap._formulation import Formulation
from dynowrap._trace.function import Function
from dynowrap._trace.results import is_domain_error

_MOST_NAMED = 8
_FEASIBLE = 1e-6
_EXPLOSION = 1e6  # Of a state, in the later half of the time reached. At a blow-up the steps fail only past 1e10.
_BLOW_UP = "The states may blow up there: check the dynamics, or try another guess or a shorter horizon."
_VAGUE = (Status.STALLED, Status.NOT_FINITE, Status.INTEGRATION_FAILED)
_DIAGNOSES = (Status.HIGH_INDEX, Status.CHATTERING, Status.INCONSISTENT, Status.UNBOUNDED, Status.INFEASIBLE)


def success_message(formulation: Formulation) -> str:
    if formulation.running_cost is None and formulation.final_cost is None:
        return "Found a solution that meets the constraints."
    return "Found a local optimum that meets the constraints."


def failure_message(formulation: Formulation, outcome: Outcome) -> str:
    cause, remedy = ENDINGS[outcome.status]
    if outcome.failed_at is not None:
        cause += f" at t = {outcome.failed_at:.6g}"
    if outcome.status == Status.INTEGRATION_FAILED and _blows_up(outcome.trajectory):
        remedy = _BLOW_UP
    sentences = [cause + "."]
    if outcome.status == Status.INFEASIBLE:
        sentences += _conflict(formulation, outcome)
    if outcome.not_finite_at is not None:
        point = outcome.not_finite_at
        sentences.append(_culprit(formulation, point) or f"A derivative of the model is not finite {_where(point)}.")
    return " ".join(filter(None, [*sentences, outcome.detail, remedy]))


def is_vague(outcome: Outcome) -> bool:
    """Whether a simulation of its point might tell more about this failure."""
    if outcome.status == Status.INFEASIBLE:
        return not outcome.conflict  # Then only the gaps in the trajectory would not close.
    return outcome.status in _VAGUE and outcome.not_finite_at is None


def explained(outcome: Outcome, simulation: Outcome) -> Outcome:
    """`outcome` with the cause and the place at which the `simulation` of its point failed, if that did."""
    if simulation.status not in (Status.NOT_FINITE, Status.INTEGRATION_FAILED):
        return outcome
    return replace(simulation, iterations=outcome.iterations, detail=outcome.detail)


def _blows_up(trajectory: object) -> bool:
    if not isinstance(trajectory, Trajectory):
        return False
    times, sizes = trajectory.t, np.abs(trajectory.x)
    earlier = sizes[times <= (times[0] + times[-1]) / 2].max(axis=0)
    return bool(np.any(~(sizes[-1] <= _EXPLOSION * np.where(earlier > 0, earlier, 1.0))))


def _conflict(formulation: Formulation, outcome: Outcome) -> list[str]:
    names = [formulation.row_names[row] for row in outcome.conflict] or [c.name for c in formulation.constraints]
    names = list(dict.fromkeys(names))
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"and {len(names) - _MOST_NAMED} more"]
    limits = "the dynamics, bounds and rate limits" if formulation.controls.has_rate else "the dynamics and bounds"
    conflict = [f"In conflict, given {limits}: {', '.join(names)}."] if names else []
    return [*conflict, f"The violation that remains is {outcome.violation:.3g}."]


def _where(point: Point) -> str:
    values = [
        f"{name} = {np.array2string(np.asarray(value), precision=6, threshold=12, separator=', ', max_line_width=999)}"
        for name, value in zip("xup", point[1:], strict=True)
        if len(value)
    ]
    return f"at t = {point.t:.6g}, with {', '.join(values)}"


def _needed_at(formulation: Formulation, t: float) -> list[Function]:
    """The functions that a solve may call at time `t`. The others may well have no value there."""
    grid = formulation.grid
    slack = 1e-9 * (grid.tf - grid.t0)
    ended = t >= grid.tf_lower - slack
    idle = [] if ended else [formulation.final_cost]
    if t >= grid.tf and not grid.free:
        idle.append(formulation.running_cost)
        idle += [rows.function for rows in formulation.constraints if rows.kind == "integral"]
    for rows in formulation.constraints:
        if (rows.kind == "final" and not ended) or (rows.time is not None and abs(rows.time - t) > slack):
            idle.append(rows.function)
    return [function for function in formulation.functions if function not in idle]


def _culprit(formulation: Formulation, point: Point) -> str | None:
    """Replay the plain functions at `point` and describe the first that fails."""
    for function in _needed_at(formulation, point.t):
        arguments = (point.p,) if function is formulation.initial else point
        try:
            fault = _fault(formulation, function, function.plain(*arguments))
        except Exception as error:
            if not is_domain_error(error):
                raise
            fault = f"`{function.name}` raised {type(error).__name__} ({error})"
        if fault:
            return f"{fault} {_where(point)}."
    return None


def _fault(formulation: Formulation, function: Function, values: np.ndarray) -> str | None:
    for i, value in enumerate(values.tolist()):
        if not math.isfinite(value):
            named = function is formulation.dynamics and formulation.problem.state_names
            component = f"component {i}" + (f" ({formulation.state_names[i]})" if named else "")
            return f"`{function.name}` returned {'NaN' if math.isnan(value) else value} in {component}"
    return None


def check_start(formulation: Formulation, start: Start) -> None:
    """Refuse a start at which the dynamics or the running cost have no value, since no step can leave it."""
    point = Point(formulation.grid.t0, start.x0.guess, formulation.first_controls(start.coefficients[0]), start.p.guess)
    for function in (formulation.dynamics, formulation.running_cost):
        if function is not None and (fault := _fault(formulation, function, function.plain(*point))):
            raise ValueError(f"The start is not finite: {fault} {_where(point)}. Change `x0` or the guesses.")


def is_diagnosed(outcome: Outcome) -> bool:
    return outcome.status in _DIAGNOSES or outcome.not_finite_at is not None or outcome.failed_at is not None


def rank(formulation: Formulation, outcome: Outcome) -> tuple[float, ...]:
    """Sorts failures, the most useful first: a diagnosis, unless a feasible point refutes it, then the best point.

    Of two integrations that failed, the one that came further shows more.
    """
    usable = math.isfinite(outcome.cost) and math.isfinite(outcome.violation)
    feasible = usable and outcome.violation <= _FEASIBLE
    certain = outcome.status in _DIAGNOSES and outcome.status != Status.INFEASIBLE
    merit = math.inf if not usable else outcome.violation
    if feasible:
        merit = -outcome.cost if formulation.maximize else outcome.cost
    return (not certain, not feasible, not is_diagnosed(outcome), merit, int(np.isnan(outcome.states).sum()))
