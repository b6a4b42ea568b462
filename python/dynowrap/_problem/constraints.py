"""Constraints and events."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

from numpy.typing import ArrayLike

from dynowrap._base import checks, labels
from dynowrap._base.checks import ModelFunction

Kind = Literal["final", "at", "path", "integral", "periodic"]
Limit = float | tuple[float, ...]


class Constraint(checks.Frozen):
    """Limits on the values of a function. `equals` is kept as equal `lower` and `upper`."""

    kind: ClassVar[Kind]
    f: ModelFunction
    lower: Limit
    upper: Limit
    name: str | None

    def __init__(
        self,
        f: ModelFunction,
        *,
        equals: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        owner = type(self).__name__ if name is None else f"{type(self).__name__} {_name(name)!r}"
        checks.function(f, "f")
        if equals is not None:
            if lower is not None or upper is not None:
                raise ValueError(f"{owner} takes `equals`, or `lower` and `upper`, but not both.")
            if checks.is_sequence(equals):
                low: Limit = tuple(checks.finite(value, "equals") for value in labels.without_names(equals, "equals"))
            else:
                low = checks.finite(equals, "equals")
            high = low
        elif lower is None and upper is None:
            raise ValueError(f"{owner} needs `equals`, `lower` or `upper`.")
        else:
            low, high = _limit(lower, "lower", -math.inf), _limit(upper, "upper", math.inf)
            _check_pairs(low, high, owner)
        vars(self).update(f=f, lower=low, upper=high, name=name)


class Final(Constraint):
    """A constraint on `f(t, x, u, p)` at the final time.

    Parameters
    ----------
    f : callable
        Returns a number or a sequence.
    equals, lower, upper : float or sequence of float
        Either `equals`, or one or both bounds; one value for all rows, or one for each.
    name : str, optional
        Shown in messages and plots.
    """

    kind = "final"


class Path(Constraint):
    """A constraint on `f(t, x, u, p)` at every instant. The arguments are those of `Final`."""

    kind = "path"


class Integral(Constraint):
    """A constraint on the integral of `f(t, x, u, p)` over the horizon. The arguments are those of `Final`."""

    kind = "integral"


class At(Constraint):
    """A constraint on `f(t, x, u, p)` at `time`, on or between grid points. The other arguments are as in `Final`."""

    kind = "at"
    time: float

    def __init__(
        self,
        time: float,
        f: ModelFunction,
        *,
        equals: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        vars(self)["time"] = checks.finite(time, "time")
        super().__init__(f, equals=equals, lower=lower, upper=upper, name=name)


class Periodic(checks.Frozen):
    """The states end where they began. Make their `x0` `Free` to let the solver choose the cycle.

    Parameters
    ----------
    states : sequence of int or str, optional
        Positions or names of the periodic states; by default all that are not algebraic.
    name : str, optional
        Shown in messages.
    """

    states: tuple[int | str, ...] | None
    name: str | None

    def __init__(self, states: Sequence[int | str] | None = None, *, name: str | None = None) -> None:
        if states is not None:
            given: Any = states if checks.is_sequence(states) else [states]
            states = tuple(state if isinstance(state, str) else checks.count(state, "states") for state in given)
            if not states:
                raise ValueError("`states` of Periodic is empty; leave it out to make every state periodic.")
        vars(self).update(states=states, name=None if name is None else _name(name))


class Event(checks.Frozen):
    """A jump in the state where a condition crosses zero.

    Parameters
    ----------
    condition : callable
        `condition(t, x, u, p)` returns one number.
    jump : callable, optional
        `jump(t, x, u, p)` returns the state just after the event. Without it the integration only restarts there.
    direction : {0, 1, -1}, default 0
        1 for rising crossings only, -1 for falling ones, 0 for both.
    """

    condition: ModelFunction
    jump: ModelFunction | None
    direction: int

    def __init__(self, condition: ModelFunction, jump: ModelFunction | None = None, direction: int = 0) -> None:
        if checks.real(direction, "direction") not in (-1, 0, 1):
            raise ValueError(f"`direction` must be -1, 0 or 1; got {direction}.")
        vars(self).update(
            condition=checks.function(condition, "condition"),
            jump=None if jump is None else checks.function(jump, "jump"),
            direction=int(direction),
        )


def _name(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"`name` must be a string; got {checks.show(name)}.")
    return name


def _limit(value: Any, name: str, absent: float) -> Limit:
    if checks.is_sequence(value):
        entries = labels.without_names(value, name)
        return tuple(absent if entry is None else checks.real(entry, name) for entry in entries)
    return absent if value is None else checks.real(value, name)


def _check_pairs(lower: Limit, upper: Limit, owner: str) -> None:
    sizes = {len(limit) for limit in (lower, upper) if isinstance(limit, tuple)}
    if len(sizes) > 1:
        raise ValueError(f"`lower` and `upper` of {owner} differ in length: {lower} and {upper}.")
    size = sizes.pop() if sizes else 1
    for low, high in zip(per_row(lower, size), per_row(upper, size), strict=True):
        checks.bounds(low, high, owner)


def per_row(limit: Limit, rows: int) -> tuple[float, ...]:
    return limit if isinstance(limit, tuple) else (limit,) * rows
