"""The whole statement of a problem."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from dynowrap._base import checks, labels, limits
from dynowrap._base.checks import ModelFunction
from dynowrap._problem.constraints import Constraint, Event, Periodic
from dynowrap._problem.unknowns import Control, Free, State

Entry = float | Free
Entries = Sequence[Entry] | Mapping[str, Entry] | ArrayLike | Free
Names = tuple[str, ...] | None
_NAMED = {"x0": "state_names", "controls": "control_names", "parameters": "parameter_names"}


class Problem(checks.Frozen):
    """An optimal control problem, or with no cost a boundary value problem. Immutable.

    Every function is `f(t, x, u, p)`, with real time and 1-D arrays, and returns a number or a sequence.
    `x0`, `controls` and `parameters` may be dicts. Their keys name the entries in results and messages, the functions
    can read them by name, as `x["T"]`, and `dynamics` may return a dict.

    Parameters
    ----------
    dynamics : callable
        Returns dx/dt.
    x0 : sequence or dict of float, Free and State, or callable
        The initial state, or a function of p that returns it.
    tf : float or Free, optional
        The final time. It may be left out when `intervals` lists lengths, or the problem is `discrete` or only fitted.
    t0 : float, default 0
        The initial time.
    intervals : int or sequence of float and Free, default 20
        A count of equal control intervals, or their lengths, which add up to `tf - t0` if `tf` is given.
    controls : sequence or dict of Control
        A plain number is a fixed input.
    parameters : sequence or dict of float and Free
    running_cost, final_cost : callable, optional
        The cost is the integral of the first plus the second at `tf`.
    constraints : sequence of Final, At, Path, Integral and Periodic
    maximize : bool, default False
    algebraic : int, default 0
        So many of the last states are algebraic: `dynamics` returns their residuals, and their `x0` are guesses.
    discrete : bool, default False
        `dynamics` returns the next state, once per interval. Integrals become plain sums over the steps.
    events : sequence of Event
    """

    dynamics: ModelFunction
    x0: tuple[Entry | State, ...] | Callable[..., Any]
    tf: Entry | None
    t0: float
    intervals: int | tuple[Entry, ...]
    controls: tuple[Control, ...]
    parameters: tuple[Entry, ...]
    running_cost: ModelFunction | None
    final_cost: ModelFunction | None
    constraints: tuple[Constraint | Periodic, ...]
    maximize: bool
    algebraic: int
    discrete: bool
    events: tuple[Event, ...]
    state_names: Names
    control_names: Names
    parameter_names: Names

    def __init__(
        self,
        dynamics: ModelFunction,
        x0: Entries | Sequence[Entry | State] | Mapping[str, Entry | State] | State | Callable[..., Any],
        tf: Entry | None = None,
        *,
        t0: float = 0.0,
        intervals: int | Sequence[Entry] | ArrayLike = 20,
        controls: Sequence[Control | float] | Mapping[str, Control | float] | Control = (),
        parameters: Entries = (),
        running_cost: ModelFunction | None = None,
        final_cost: ModelFunction | None = None,
        constraints: Sequence[Constraint | Periodic] | Constraint | Periodic = (),
        maximize: bool = False,
        algebraic: int = 0,
        discrete: bool = False,
        events: Sequence[Event] | Event = (),
    ) -> None:
        states, state_names = (
            (checks.function(x0, "x0", "p"), None) if callable(x0) else _named(x0, "x0", _state, limits.MAX_STATES)
        )
        inputs, control_names = _named(controls, "controls", _control, limits.MAX_CONTROLS)
        constants, parameter_names = _named(parameters, "parameters", _entry, limits.MAX_PARAMETERS)
        vars(self).update(
            dynamics=checks.function(dynamics, "dynamics"),
            x0=states,
            tf=None if tf is None else _entry(tf, "tf"),
            t0=checks.finite(t0, "t0"),
            intervals=_intervals(intervals),
            controls=inputs,
            parameters=constants,
            running_cost=None if running_cost is None else checks.function(running_cost, "running_cost"),
            final_cost=None if final_cost is None else checks.function(final_cost, "final_cost"),
            constraints=_instances(
                constraints, "constraints", (Constraint, Periodic), "Final, At, Path, Integral or Periodic"
            ),
            maximize=checks.flag(maximize, "maximize"),
            algebraic=checks.count(algebraic, "algebraic"),
            discrete=checks.flag(discrete, "discrete"),
            events=_instances(events, "events", (Event,), "Event"),
            state_names=state_names,
            control_names=control_names,
            parameter_names=parameter_names,
        )
        _check_horizon(self)
        _check_grid_size(self)
        if isinstance(states, tuple):
            check_states(self, len(states))
        if discrete:
            _check_discrete(self)

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with some arguments changed, as in `problem.replace(intervals=100)`."""
        arguments = dict(vars(self))
        for argument, attribute in _NAMED.items():
            names = arguments.pop(attribute)
            if names is not None:
                arguments[argument] = dict(zip(names, arguments[argument], strict=True))
                if type(given := labels.as_dict(changes.get(argument), argument)) is labels.Labelled:
                    changes[argument] = _in_order(given, names, changes[argument])
        return Problem(**{**arguments, **changes})


def _in_order(labelled: Mapping[str, Any], names: tuple[str, ...], given: Any) -> Any:
    """The functions read the entries by position, so labelled data with the same names keep the problem's order."""
    return {name: labelled[name] for name in names} if set(labelled) == set(names) else given


def interval_count(problem: Problem) -> int:
    return problem.intervals if isinstance(problem.intervals, int) else len(problem.intervals)


def has_horizon(problem: Problem) -> bool:
    return problem.tf is not None or problem.discrete or not isinstance(problem.intervals, int)


def check_states(problem: Problem, n: int) -> None:
    """The checks that need the number of states, which is known late when `x0` is a function."""
    if n == 0:
        raise ValueError("`x0` is empty; a problem needs at least one state.")
    limits.check_size("states", n, limits.MAX_STATES)
    if problem.algebraic > n:
        raise ValueError(f"`algebraic` is {problem.algebraic}, but `x0` has only {n} states.")
    width = n + sum([control.degree + 1 for control in problem.controls])
    limits.check_size(
        "values on the grid (intervals times states and controls)",
        interval_count(problem) * width,
        limits.MAX_GRID_VALUES,
    )


def _named(given: Any, name: str, convert: Callable[[Any, str], Any], limit: int) -> tuple[tuple[Any, ...], Names]:
    names = None
    if not isinstance(given, (list, tuple)):
        if isinstance(given := labels.as_dict(given, name), Mapping):
            names = tuple(given)
            if not all(isinstance(key, str) for key in names):
                raise TypeError(f"The keys of `{name}` must be strings; got {checks.show(names)}.")
            given = list(given.values())
        elif not checks.is_sequence(given):
            return (convert(given, name),), None
        elif not hasattr(given, "__len__"):
            given = [entry for entry, _ in zip(given, range(limit + 1), strict=False)]
    if len(given) > limit:
        limits.check_size("states in `x0`" if name == "x0" else f"`{name}`", len(given), limit)
    keys = names or range(len(given))
    return tuple([convert(entry, f"{name}[{key!r}]") for key, entry in zip(keys, given, strict=True)]), names


def _entry(value: Any, name: str) -> Entry:
    if isinstance(value, Free) or (type(value) is float and math.isfinite(value)):
        return value
    return checks.finite(value, name)


def _state(value: Any, name: str) -> Entry | State:
    return value if isinstance(value, State) else _entry(value, name)


def _control(value: Any, name: str) -> Control:
    if isinstance(value, Control):
        return value
    if isinstance(value, Free) or callable(value) or checks.is_sequence(value):
        raise TypeError(f"`{name}` must be a Control(guess, lower, upper) or a number; got {checks.show(value)}.")
    fixed = checks.finite(value, name)
    return Control(fixed, fixed, fixed)


def _instances(given: Any, name: str, kinds: tuple[type, ...], wanted: str) -> tuple[Any, ...]:
    entries = tuple(given) if checks.is_sequence(given) else (given,)
    for i, entry in enumerate(entries):
        if not isinstance(entry, kinds):
            raise TypeError(f"`{name}[{i}]` must be a dynowrap {wanted}; got {checks.show(entry)}.")
    return entries


def _intervals(given: Any) -> int | tuple[Entry, ...]:
    if not checks.is_sequence(given):
        number = checks.count(given, "intervals", 1)
        limits.check_size("`intervals`", number, limits.MAX_INTERVALS)
        return number
    lengths, _ = _named(given, "intervals", _entry, limits.MAX_INTERVALS)
    if not lengths:
        raise ValueError("`intervals` is empty; give a count or at least one length.")
    for i, length in enumerate(lengths):
        if span(length)[0] <= 0:
            raise ValueError(
                f"`intervals[{i}]` must be a positive length; got {length}. "
                "If these are time points, pass `np.diff(times)` instead."
            )
    return lengths


def span(entry: Entry, floor: float = -math.inf) -> tuple[float, float, float]:
    """Guess, lower and upper bound of an entry, with the guess within bounds that start at `floor` or above."""
    if not isinstance(entry, Free):
        return entry, entry, entry
    lower = max(entry.lower, floor, 0.0) if entry.log else max(entry.lower, floor)
    return min(max(entry.guess, lower), entry.upper), lower, entry.upper


def _check_horizon(problem: Problem) -> None:
    t0, tf = problem.t0, problem.tf
    if tf is None:
        return
    guess, earliest, latest = span(tf)
    if guess <= t0:
        raise ValueError(f"`tf` must be later than t0={t0}; got {tf}.")
    if isinstance(problem.intervals, tuple):
        _, lower, upper = zip(*(span(length, 0.0) for length in problem.intervals), strict=True)
        least, most = math.fsum(lower), math.fsum(upper)
        slack = 1e-9 * (guess - t0) + 4 * math.ulp(guess)
        if least > latest - t0 + slack or most < earliest - t0 - slack:
            total = f"{least}" if least == most else f"between {least} and {most}"
            raise ValueError(f"The lengths in `intervals` add up to {total}, which cannot reach from {t0=} to {tf=}.")


def _check_grid_size(problem: Problem) -> None:
    intervals = interval_count(problem)
    for i, control in enumerate(problem.controls):
        if isinstance(control.guess, tuple) and len(control.guess) != intervals:
            key = problem.control_names[i] if problem.control_names else i
            raise ValueError(
                f"The `guess` of `controls[{key!r}]` has {len(control.guess)} values for {intervals} intervals."
            )


def _check_discrete(problem: Problem) -> None:
    lengths = problem.intervals if isinstance(problem.intervals, tuple) else ()
    unfit = {
        "a Free `tf` or Free `intervals`": any(isinstance(entry, Free) for entry in (problem.tf, *lengths)),
        "polynomial or continuous `controls`": any(control.degree for control in problem.controls),
        "`algebraic` states": problem.algebraic,
        "`events`": problem.events,
    }
    for what, present in unfit.items():
        if present:
            raise ValueError(f"A problem with discrete=True takes whole steps, so it cannot have {what}.")
