"""The options of `Solver`, `solve` and `simulate`, checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dynowrap._base import checks
from dynowrap._engines import METHODS, Options
from dynowrap._solver.observer import Progress

_MOST_ITERATIONS = 2**30  # Fortran counts them in 32 bits.


class Settings(NamedTuple):
    method: str
    options: Options
    time_limit: float | None
    compile: bool
    callback: Callable[[Progress], object] | None
    progress: bool | None

    def keywords(self) -> dict[str, Any]:
        keywords = self._asdict()
        return keywords.pop("options")._asdict() | keywords


def checked_settings(
    method: Any = "auto",
    tol: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_iterations: Any = None,
    time_limit: Any = None,
    compile: Any = True,
    callback: Any = None,
    progress: Any = None,
    **unknown: Any,
) -> Settings:
    if unknown:
        raise TypeError(
            f"Unknown option {next(iter(unknown))!r}; the options are {list(checked_settings().keywords())}."
        )
    if not isinstance(method, str) or (method != "auto" and method not in METHODS):
        raise ValueError(f"`method` must be one of {['auto', *METHODS]}; got {method!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be callable; got {checks.show(callback)}.")
    if time_limit is not None and (time_limit := checks.real(time_limit, "time_limit")) < 0:
        raise ValueError(f"`time_limit` must not be negative; got {time_limit}.")
    options = Options(
        None if tol is None else checks.positive(tol, "tol"),
        None if rtol is None else checks.positive(rtol, "rtol"),
        None if atol is None else checks.positive(atol, "atol"),
        None if max_iterations is None else min(checks.count(max_iterations, "max_iterations"), _MOST_ITERATIONS),
    )
    progress = None if progress is None else checks.flag(progress, "progress")
    return Settings(method, options, time_limit, checks.flag(compile, "compile"), callback, progress)
