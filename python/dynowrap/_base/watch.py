"""The time limit and the observer of one computation, in the form that the Fortran monitor takes."""

import copy
import math
from collections.abc import Callable
from time import monotonic

import numpy as np
from numpy.typing import NDArray

from dynowrap._base.observer import Figures, Observer

Listener = Callable[[int, float, float], bool]
_INTERRUPTION = -1  # In place of an iteration.


class Watch:
    """`observer(iteration, cost, violation)` returns True to stop; it is first called after `delay` seconds.

    One watch serves any number of Fortran calls, which share its clock. Keep it alive during each.
    """

    polls = math.inf  # The work that the dyno engine may still do. It polls at every fourth step of an integration.

    def __init__(self, time_limit: float | None = None, observer: Listener | None = None, delay: float = 0.0) -> None:
        start = monotonic()
        self._deadline = math.inf if time_limit is None else start + time_limit
        self._first_report = start + delay
        self._observer = observer

    def __call__(self, iteration: int, figures: NDArray[np.float64]) -> float:
        if iteration == _INTERRUPTION:
            self.interrupt()
            return 0.0
        cost, violation, *more = figures.tolist()
        if isinstance(self._observer, Observer):
            return float(self._observer(iteration, cost, violation, Figures(*more)))
        return float(self._observer is not None and self._observer(iteration, cost, violation))

    def with_budget(self, polls: float) -> "Watch":
        """One with the same clock and observer, which also ends with TIME_LIMIT when that work is done."""
        limited = copy.copy(self)
        limited.polls = polls
        return limited

    def interrupt(self) -> None:
        """Called as often as signals are looked for, if there is an observer. It may raise, as Ctrl-C would."""

    def arguments(self) -> tuple[int, float, float]:
        """The `observer`, `time_left` and `quiet_time` of `python_monitor`."""
        now = monotonic()
        return (0 if self._observer is None else id(self)), self._deadline - now, self._first_report - now
