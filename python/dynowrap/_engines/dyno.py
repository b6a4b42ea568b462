"""Control vector parameterisation: integrate forward, carry adjoints back, and let an SQP method choose."""

import math
from collections.abc import Iterable

import numpy as np

from dynowrap import _core
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines.packing import fetch_outcome, send_start
from dynowrap._engines.protocol import Options, Outcome, Start
from dynowrap._formulation import Formulation
from dynowrap._formulation.description import Description
from dynowrap._trace.function import Function
from dynowrap._trace.record import JUMPS, Op

_MAX_UNKNOWNS, _MAX_ROWS = 3000, 10000
_TOLERANCE, _SIMULATION_RTOL = 1e-9, 1e-10
_ITERATIONS, _ITERATIONS_PER_START = 3000, 2000  # By default, one start leaves some for the next.
_LOOK_AHEAD = 4  # Times the horizon, when breakpoints are sought anew, so that few repeats are needed.
_KINKS = (*JUMPS, Op.ABS, Op.MINIMUM, Op.MAXIMUM, Op.SQRT, Op.HYPOT)
_UNFINISHED = (Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED, Status.TOO_LARGE, Status.UNBOUNDED)
_DETAILS = (
    "The path constraints still did not hold between the points at which they were enforced.",
    "The equality holds at its collocation points, but the controls cannot keep it between them: "
    "raise their `degree` or the number of `intervals`.",
    "They seem to hold only where the states are so large that integration error decides.",
    "It still falls, ever more slowly, where an unknown that has no bound is held far beyond this point.",
)


class DynoEngine:
    """Takes any model, traced or not. It serves `simulate` too."""

    def __init__(self, formulation: Formulation, options: Options) -> None:
        f = self._formulation = formulation
        self._options, self._description = options, Description(formulation)
        self._rtol, self._atol = options.rtol or math.nan, math.nan if options.atol is None else options.atol
        self._max_step = options.max_step or math.inf
        integrands = [rows.function for rows in f.constraints if rows.kind == "integral"]
        self._may_jump = _may_use([f.dynamics, f.running_cost, *integrands], JUMPS)
        self._may_kink = _may_use(f.functions, _KINKS)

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
        self._send(start, self._breakpoints(start.grid[-1]))
        rtol, atol = self._options.rtol or _SIMULATION_RTOL, self._options.atol or 0.0
        _core.problem_simulate(self._description.handle, rtol, atol, self._max_step, watch.polls, *watch.arguments())
        return fetch_outcome(self._description)

    def feasible_point(self, start: Start, watch: Watch) -> Outcome | None:
        """`start` as it is, if the judge finds that it meets every bound and constraint."""
        point = self.simulate(start, watch)
        if point.status != Status.SUCCESS:
            return None
        if point.violation > 0:
            cost = -point.cost if self._formulation.maximize else point.cost
            _core.problem_judge(
                self._description.handle, self._options.rtol or _SIMULATION_RTOL, point.grid, point.states.T,
                point.coefficients.T, point.p, cost, *watch.arguments(),
            )  # fmt: skip
            if fetch_outcome(self._description).status != Status.SUCCESS:
                return None
        return point

    def solve(self, start: Start, watch: Watch) -> Outcome:
        """The whole solve is repeated if its final time passes breakpoints that it was not told of."""
        breakpoints, used = self._breakpoints(start.grid[-1]), 0
        while True:
            self._send(start, breakpoints)
            outcome = self._search(start, watch, used)
            used = outcome.iterations = used + outcome.iterations
            if outcome.status in _UNFINISHED:
                return outcome
            known, breakpoints = breakpoints, self._breakpoints(outcome.grid[-1])
            if not any(t < outcome.grid[-1] for t in breakpoints[len(known) :]):
                return outcome

    def _send(self, start: Start, breakpoints: tuple[float, ...]) -> None:
        _core.problem_set_breakpoints(self._description.handle, breakpoints)
        send_start(self._description, start)

    def _search(self, start: Start, watch: Watch, used: int) -> Outcome:
        """The warm data are the sites of the paths; any past the room for them are found again."""
        tol, most = self._options.tol, self._options.max_iterations
        left = (_ITERATIONS if most is None else most) - used
        earlier = np.empty((3, 0)) if start.warm is None or start.shift else start.warm
        count, sites, watch.polls = _core.cvp_solve(
            self._description.handle, _TOLERANCE if tol is None else tol, self._rtol, self._atol, self._max_step,
            left, most or _ITERATIONS_PER_START, self._may_jump, self._may_kink, earlier, _MAX_ROWS,
            watch.polls, *watch.arguments(),
        )  # fmt: skip
        outcome = fetch_outcome(self._description, _DETAILS)
        outcome.warm = sites[:, :count].copy()
        return outcome

    def _breakpoints(self, tf: float) -> tuple[float, ...]:
        """The formulation's and, if `tf` lies past its guess, any later ones up to some way past that."""
        f, t0 = self._formulation, self._formulation.grid.t0
        if not f.grid.tf < tf < math.inf:
            return f.breakpoints
        found = [g.breakpoints_within(t0, t0 + _LOOK_AHEAD * (tf - t0)) for g in f.functions if g is not f.initial]
        times = np.unique(np.concatenate(found))
        return (*f.breakpoints, *times[times > max(f.breakpoints, default=t0)].tolist())


def _may_use(functions: Iterable[Function | None], operations: tuple[Op, ...]) -> bool:
    return any(f.record is None or f.record.uses_any(operations) for f in functions if f is not None)
