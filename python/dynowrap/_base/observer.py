"""Passes the iterations of a solve to the user's callback, the progress bar and the printed log."""

from collections.abc import Callable
from math import isnan, nan
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from dynowrap._base.progress import open_bar


class Progress(NamedTuple):
    """What a `callback` is told after each iteration."""

    iteration: int
    cost: float
    violation: float
    method: str
    seconds: float


class Figures(NamedTuple):
    """What a method may know of an iteration besides; NaN where it does not."""

    stationarity: float = nan
    barrier: float = nan
    step: float = nan
    regularisation: float = nan
    nodes: float = nan


_COLUMNS = {  # The width and the format of each.
    "iteration": (9, "d"),
    "cost": (16, ".8e"),
    "violation": (11, ".2e"),
    "stationarity": (14, ".2e"),
    "barrier": (10, ".2e"),
    "step": (10, ".2e"),
    "regularisation": (16, ".2e"),
    "nodes": (8, ".0f"),
}


class Observer:
    """The observer of a `Watch`. The bar opens at the first iteration after `bar_after` seconds."""

    def __init__(
        self, callback: Callable[[Progress], object] | None, bar_after: float, maximize: bool, *, verbose: bool = False
    ) -> None:
        self.method, self.verbose = "", verbose
        self._callback, self._bar_after, self._sign = callback, bar_after, -1.0 if maximize else 1.0
        self._began = monotonic()
        self._bar: Any = None
        self._headed_method: str | None = None

    def __call__(self, iteration: int, cost: float, violation: float, more: Figures | None = None) -> bool:
        progress = Progress(iteration, self._sign * cost, violation, self.method, monotonic() - self._began)
        if self.verbose:
            self._print(iteration, progress.cost, violation, *(more or Figures()))
        if progress.seconds >= self._bar_after:
            self._show(progress)
        if self._callback is None:
            return False
        try:
            answer = self._callback(progress)
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    def _print(self, *values: float) -> None:
        if self.method != self._headed_method:
            self._headed_method = self.method
            print(self.method, "".join(name.rjust(width) for name, (width, _) in _COLUMNS.items()), sep="\n")
        cells = zip(values, _COLUMNS.values(), strict=True)
        line = "".join(("" if isnan(value) else format(value, form)).rjust(width) for value, (width, form) in cells)
        print(line.rstrip(), flush=True)

    def _show(self, progress: Progress) -> None:
        figures = f"cost {progress.cost:.6g}, violation {progress.violation:.1e}, {progress.seconds:.0f} s"
        if self._bar is None:
            layout = "{desc}: iteration {n}{postfix}"
            self._bar = open_bar(
                self.method, initial=progress.iteration, postfix=figures, bar_format=layout, miniters=0
            )
        self._bar.set_description_str(self.method, refresh=False)
        self._bar.set_postfix_str(figures, refresh=False)
        self._bar.update(progress.iteration - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
