"""The options that solves, simulations, fits and the stand-alone solvers have in common, checked."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from dynowrap._base import checks
from dynowrap._base.observer import Observer, Progress
from dynowrap._base.progress import QUIET_SECONDS, someone_is_watching
from dynowrap._base.watch import Watch

_LARGEST_BUDGET = 2**30  # Fortran counts in 32 bits, and the methods add their own allowances to a limit.


class Options(NamedTuple):
    """What a method is told. None asks for its own default."""

    tol: float | None = None
    rtol: float | None = None
    atol: float | None = None
    max_iterations: int | None = None
    max_step: float | None = None


class Settings(NamedTuple):
    method: str
    options: Options
    time_limit: float | None
    compile: bool
    callback: Callable[[Progress], object] | None
    progress: bool | None
    verbose: bool

    def keywords(self) -> dict[str, Any]:
        keywords = self._asdict()
        return keywords.pop("options")._asdict() | keywords

    def watch(self, maximize: bool = False) -> tuple[Observer | None, Watch]:
        """Start the clock of one computation. There is an observer, to be closed, only if someone listens."""
        listens = self.callback is not None or self.verbose
        if self.progress or (self.progress is None and not self.verbose and someone_is_watching()):
            bar_after = 0.0 if self.progress else QUIET_SECONDS
        elif listens:
            bar_after = math.inf
        else:
            return None, Watch(self.time_limit)
        observer = Observer(self.callback, bar_after, maximize, verbose=self.verbose)
        return observer, Watch(self.time_limit, observer, 0.0 if listens else bar_after)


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
    verbose: Any = False,
    max_step: Any = None,
    **unknown: Any,
) -> Settings:
    """Checks all but `method`, whose choices the caller knows."""
    if unknown:
        raise TypeError(
            f"Unknown option {next(iter(unknown))!r}; the options are {list(checked_settings().keywords())}."
        )
    checks.require_callable(callback, "callback", optional=True)
    options = Options(
        None if tol is None else checks.positive(tol, "tol"),
        None if rtol is None else checks.positive(rtol, "rtol"),
        None if atol is None else checks.positive(atol, "atol"),
        None if max_iterations is None else budget(max_iterations, "max_iterations"),
        None if max_step is None or max_step == math.inf else checks.positive(max_step, "max_step"),
    )
    progress = None if progress is None else checks.flag(progress, "progress")
    compile, verbose = checks.flag(compile, "compile"), checks.flag(verbose, "verbose")
    return Settings(method, options, seconds(time_limit), compile, callback, progress, verbose)


def budget(value: Any, name: str, least: int = 0) -> int:
    """A limit on a count, cut to what Fortran can count. SciPy's users write it as 1e3, too."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return min(checks.count(value, name, least), _LARGEST_BUDGET)


def seconds(time_limit: Any) -> float | None:
    """Zero is allowed, since a caller may pass on what is left of its own time."""
    if time_limit is not None and (time_limit := checks.real(time_limit, "time_limit")) < 0:
        raise ValueError(f"`time_limit` must not be negative; got {time_limit}.")
    return time_limit
