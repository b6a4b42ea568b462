"""Events, and the one mistake with them that would pass in silence."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._base.failures import outside_stacklevel
from dynowrap._trace.function import Function

_NUDGE = 1e-6  # Relative: a move that shows in a condition, and stays in any domain that the start is in.


class EventFunctions(NamedTuple):
    condition: Function  # One value.
    jump: Function | None  # n values.
    direction: int


def warn_of_events_at_start(events: Sequence[EventFunctions], grid: Array, x: Array, u: Array, p: Array) -> None:
    """A condition that starts at zero does not fire there. That suits a ball on the floor, but it drops a dose.

    A dose is told by a condition that the states do not move, and a jump that changes them.
    """
    t0, span = grid[0], grid[-1] - grid[0]
    for condition, jump, direction in events:
        with suppress(ArithmeticError, ValueError):
            if jump is None or abs(here := condition.plain(t0, x, u, p)[0]) > _NUDGE:
                continue
            rise = condition.plain(t0 + _NUDGE * span, x, u, p)[0] - here
            moved = x + _NUDGE * np.linspace(1, 2, len(x)) * np.where(x == 0, 1.0, np.abs(x))
            is_clock = rise != 0 and abs(here) <= _NUDGE * abs(rise) and condition.plain(t0, moved, u, p)[0] == here
            if is_clock and direction * rise >= 0 and here * rise >= 0 and (jump.plain(t0, x, u, p) != x).any():
                warnings.warn(
                    f"`{condition.name}` is zero at t0 = {t0:g}, where an event does not fire, so its jump is not made "
                    "there. Put the jump into `x0`, or let the problem start earlier.",
                    stacklevel=outside_stacklevel(),
                )
