"""How a failure reaches the user: as a warning at their own line, or as the exception that their function raised."""

import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Protocol

from dynowrap._base.status import SolveWarning, Status

# A NaN cannot be the cause of these endings.
_BLAMELESS = (Status.SUCCESS, Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED, Status.TOO_LARGE)


class Traced(Protocol):
    guarded: bool  # Whether NaN stands somewhere in its record for a `raise`.


def hides_exception(status: Status, functions: Iterable[Traced | None]) -> bool:
    """Whether this ending may stand for an exception that tracing turned into NaN."""
    return status not in _BLAMELESS and any(function is not None and function.guarded for function in functions)


def surface_exception(status: Status, functions: Iterable[Traced | None], rerun: Callable[[], object]) -> None:
    """Let a hidden exception through. `rerun` repeats the computation with the plain functions."""
    if hides_exception(status, functions):
        rerun()


def warn_failed(message: str) -> None:
    warnings.warn(message, SolveWarning, stacklevel=outside_stacklevel())


def outside_stacklevel() -> int:
    """The `stacklevel` that makes the caller's warning point at the user's own line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("dynowrap."):
        frame, level = frame.f_back, level + 1
    return level
