"""The second engine of "auto": where it starts, and which of its successes can be believed."""

from collections.abc import Callable
from dataclasses import replace

from dynowrap._base.options import Options
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines import Outcome, Start
from dynowrap._engines.dyno import DynoEngine
from dynowrap._formulation import Formulation
from dynowrap._solver.endings import explained, is_diagnosed, is_vague
from dynowrap._solver.starts import from_outcome

_CLEAR_LOSS = 1e-3  # Of the larger cost: more than a violation within the tolerance can buy.
_NO_LOSS = 1e-9  # Of the largest cost seen, for costs that are all but zero.
_FINAL = (Status.TIME_LIMIT, Status.STOPPED, Status.UNBOUNDED)
_OUTDONE = "A local optimum was found too, but it costs more than this feasible point."
# Polls for each interval. Of dyno's successes on the test problems, most take under 400 and the rest under 1000.
_TO_REFUTE, _TO_RESCUE, _TO_TAKE_OVER = 400, 2000, 20000
_FOR_EACH_ITERATION = 0.5  # Of the first engine: the harder the problem, the less its verdict proves.
_FEWEST_INTERVALS = 20  # On fewer, the steps follow the model and not the grid.


def budget(formulation: Formulation, failed: Outcome) -> float:
    """The work that a second engine may spend: little against a diagnosis, and most on what only it can solve."""
    least = _TO_TAKE_OVER if failed.needs_dyno else _TO_REFUTE if is_diagnosed(failed) else _TO_RESCUE
    return _pieces(formulation) * max(least, _FOR_EACH_ITERATION * failed.iterations)


def _pieces(formulation: Formulation) -> int:
    return max(formulation.intervals + len(formulation.breakpoints), _FEWEST_INTERVALS)


def replayed(formulation: Formulation, options: Options, start: Start, failed: Outcome, watch: Watch) -> Outcome:
    """A vague failure, with what a simulation of its last point shows."""
    if not is_vague(failed):
        return failed
    limited = watch.with_budget(_TO_RESCUE * _pieces(formulation))
    last = from_outcome(formulation, start, failed) or start
    return explained(failed, DynoEngine(formulation, options).simulate(last, limited))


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

    def refute() -> None:
        """A feasible point shows that the diagnosis was wrong, so the search is worth more work."""
        watch.polls = max(watch.polls, _TO_RESCUE * _pieces(formulation))

    if feasible is not None and failed.status != Status.UNBOUNDED:
        refute()
    best = run(first)
    if best.status == Status.SUCCESS:
        refute()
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
