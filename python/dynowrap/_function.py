"""A user's callable, checked, and traced if it can be."""

import contextvars
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from dynowrap._model import Model, Vector
from dynowrap._trace import TraceWarning, inline, trace
from dynowrap._trace.arrays import SymbolArray, objects
from dynowrap._trace.record import Record
from dynowrap._trace.results import FLOAT, checked, entries, is_domain_error


class Function:
    """`function(*arguments)` as a map from one flat vector to another. Immutable, so threads may share it."""

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str,
        arguments: Sequence[Any],
        n_out: int | None = None,
        compile: bool = True,
    ) -> None:
        if not callable(function):
            raise TypeError(f"`{name}` must be callable; got {function!r}.")
        self.function, self.name = function, name
        self._shapes = [np.shape(argument) for argument in arguments]
        point = np.concatenate([np.ravel(argument) for argument in arguments]).astype(float)
        self.n_in = len(point)
        with np.errstate(all="ignore"):
            self.value = checked(function(*self._split(point)), name, n_out)
        self.n_out = len(self.value)
        self.record: Record | None = None
        self.obstacle: str | None = None
        self.guarded = False
        self.breakpoints = np.empty(0)
        if compile:
            try:
                self.record = trace(
                    lambda z: entries(function(*self._split(objects(z).view(SymbolArray))), name, self.n_out), self.n_in
                )
            except Exception as error:
                self.obstacle = str(error)

    def _split(self, point: Any) -> list[Any]:
        parts, start = [], 0
        for shape in self._shapes:
            parts.append(point[start : start + math.prod(shape)].reshape(shape) if shape else point.item(start))
            start += math.prod(shape)
        return parts

    def breakpoints_within(self, start: float, end: float) -> Vector:
        return self.breakpoints[(start < self.breakpoints) & (self.breakpoints < end)]

    def plain(self, *arguments: Any) -> Vector:
        point = np.concatenate([np.ravel(argument) for argument in arguments]).astype(float)
        with np.errstate(all="ignore"):
            return checked(self.function(*self._split(point)), self.name, self.n_out)

    def inline(self, *arguments: Any) -> list[Any]:
        assert self.record is not None
        return inline(self.record, [entry for argument in arguments for entry in objects(argument).flat])

    def model(self, varies: Sequence[bool] | None = None) -> Model:
        return Model(self.record or self.callback(), [True] * self.n_in if varies is None else varies, self.n_out)

    def callback(self) -> Callable[[int, Vector], Vector]:
        context = contextvars.copy_context()
        context.run(np.seterr, all="ignore")

        def call(request: int, point: Vector) -> Vector:
            try:
                result = context.run(self.function, *self._split(point))
            except Exception as error:
                if not is_domain_error(error):
                    raise
                return np.full(self.n_out, np.nan, FLOAT)
            return checked(result, self.name, self.n_out)

        return call


def warn_untraced(functions: Iterable[Function | None], stacklevel: int = 2) -> None:
    """Issue one warning for all of `functions` that were meant to be traced and were not."""
    lines = [f"`{f.name}` could not be traced: {f.obstacle}." for f in functions if f and f.obstacle]
    if lines:
        warnings.warn(" ".join(lines), TraceWarning, stacklevel=stacklevel + 1)
