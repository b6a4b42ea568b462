"""The second engine of "auto": where it starts, and which of its successes can be believed."""

from collections.abc import Callable
from dataclasses import replace

from dynowrap._base.options import Options
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines import Outcome, Start
from dynowrap._engines.dyno import DynoEngine
from dynowrap._formulation import Formulation
from dynowrap._solver.starts import from_outcome

_CLEAR_LOSS = 1e-3  # Of the larger cost: more than a violation within the tolerance can buy.
_NO_LOSS = 1e-9  # Of the largest cost seen, for costs that are all but zero.
_FINAL = (Status.TIME_LIMIT, Status.STOPPED, Status.UNBOUNDED)
_OUTDONE = "A local optimum was found too, but it costs more than this feasible point."


def fall_back(
    formulation: Formulation, options: Options, start: Start, failed: Outcome, watch: Watch,
    run: Callable[[Start], Outcome],
) -> Outcome:  # fmt: skip
    """Solve from the best feasible point if there is one, and then from any other that promises a lower cost.

    The first engine's last point is such a one even if it breaks a constraint: it may lie in a better valley.
    """
    sign, engine = -1.0 if formulation.maximize else 1.0, DynoEngine(formulation, options)
    resumed = from_outcome(formulation, start, failed)
    starts = [start] if resumed is None else [start, resumed]
    points = [(point, each) for each in starts if (point := engine.feasible_point(each, watch)) is not None]
    feasible, first = min(points, key=lambda pair: sign * pair[0].cost, default=(None, start))
    floor = _NO_LOSS * max((abs(point.cost) for point, _ in points), default=0.0)

    def is_worse(one: Outcome, other: Outcome | None) -> bool:
        if other is None:
            return False
        return sign * (one.cost - other.cost) > _CLEAR_LOSS * max(abs(one.cost), abs(other.cost)) + floor

    best = run(first)
    if first is not start and best.status not in (Status.SUCCESS, *_FINAL):
        other = run(start)
        if other.status in _FINAL or (other.status == Status.SUCCESS and not is_worse(other, feasible)):
            best = other
    elif first is start and resumed is not None and best.status == Status.SUCCESS and is_worse(best, failed):
        other = run(resumed)
        if other.status == Status.SUCCESS and is_worse(best, other):
            best = other
        elif other.status not in (Status.SUCCESS, *_FINAL) and is_worse(best, other):
            reached = from_outcome(formulation, start, other)
            if reached is not None and (point := engine.feasible_point(reached, watch)) is not None:
                feasible = point
    if best.status == Status.SUCCESS and feasible is not None and is_worse(best, feasible):
        return replace(feasible, status=Status.STALLED, iterations=best.iterations, detail=_OUTDONE)
    return best
