"""Passes the iterations of a solve to the user's callback and to the progress bar."""

from collections.abc import Callable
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


class Observer:
    """The observer of a `Watch`. The bar opens at the first iteration after `bar_after` seconds."""

    def __init__(
        self, callback: Callable[[Progress], object] | None, bar_after: float, maximize: bool, *, verbose: bool = False
    ) -> None:
        self.method, self.verbose = "", verbose
        self._callback, self._bar_after, self._sign = callback, bar_after, -1.0 if maximize else 1.0
        self._began = monotonic()
        self._bar: Any = None

    def __call__(self, iteration: int, cost: float, violation: float) -> bool:
        progress = Progress(iteration, self._sign * cost, violation, self.method, monotonic() - self._began)
        if progress.seconds >= self._bar_after:
            self._show(progress)
        if self._callback is None:
            return False
        try:
            answer = self._callback(progress)
        except StopIteration:
            return True
        return answer is True or answer is np.True_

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
