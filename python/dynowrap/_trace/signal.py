"""Measured inputs, as functions of time."""

from bisect import bisect_right
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynowrap._base import labels
from dynowrap._trace import tables
from dynowrap._trace.arrays import elementwise, has_symbols
from dynowrap._trace.symbol import Symbol, as_python

SignalCalls = list[tuple["Signal", float]]

# While a function is examined, the signals that it calls enter themselves and their argument here.
SIGNAL_CALLS: ContextVar[SignalCalls | None] = ContextVar("signal_calls", default=None)


class Signal:
    """A measured input, called as ``feed(t)`` inside a model.

    The integration restarts at each of its times, so even a short pulse is never stepped over. Before the first
    time and after the last, the signal keeps its first and last value.

    Parameters
    ----------
    t : array_like, shape (n,)
        Finite, strictly increasing times.
    values : array_like, shape (n,)
        The finite value at each time.
    kind : {"linear", "hold"}, default "linear"
        Straight lines between the samples, or each value held from its own time until the next.

    Examples
    --------
    >>> feed = Signal([0, 1, 3], [0, 2, 0])
    >>> feed(2.0)
    1.0
    """

    __slots__ = ("_kind", "_lists", "_t", "_values")

    def __init__(self, t: ArrayLike, values: ArrayLike, kind: Literal["linear", "hold"] = "linear") -> None:
        if kind not in ("linear", "hold"):
            raise ValueError(f"`kind` must be 'linear' or 'hold'; got {kind!r}.")
        self._t, self._values, self._kind = _samples(t, "t"), _samples(values, "values"), kind
        labels.check_same_rows(t=t, values=values)
        if len(self._t) != len(self._values):
            raise ValueError(
                f"A Signal needs one value for each time; got {len(self._t)} `t` and {len(self._values)} `values`."
            )
        for i in np.flatnonzero(np.diff(self._t) <= 0)[:1]:
            raise ValueError(
                f"`t` of a Signal must be strictly increasing; got t[{i}] = {self._t[i]} and t[{i + 1}] = "
                f"{self._t[i + 1]}. For a jump, use kind='hold'."
            )
        self._lists = self._t.tolist(), self._values.tolist()  # Quicker than arrays for one time at a call.

    @property
    def t(self) -> NDArray[np.float64]:
        """The times of the samples; read-only."""
        return self._t

    @property
    def values(self) -> NDArray[np.float64]:
        """The samples; read-only."""
        return self._values

    @property
    def kind(self) -> str:
        """Either "linear" or "hold"."""
        return self._kind

    def __call__(self, t: Any) -> Any:
        """The value at a time, or an array of the values at an array of times."""
        if isinstance(t, (float, int)):
            if (calls := SIGNAL_CALLS.get()) is not None:
                calls.append((self, t))
            return self._at(float(t))
        if has_symbols(t):
            return self._traced(t)
        times = labels.numbers_of(t)
        if self._kind == "linear":
            return np.interp(times, self._t, self._values)
        return np.where(np.isnan(times), np.nan, self._values[np.searchsorted(self._t[1:], times, side="right")])[()]

    def _traced(self, t: Any) -> Any:
        if self._kind == "linear":
            result = tables.interp(t, self._t, self._values)
        else:
            held = np.concatenate([self._values[:1], self._values])
            result = elementwise(lambda time: tables.steps(time, self._t, held), t)
        return as_python(result) if type(t) is Symbol else result

    def _at(self, t: float) -> float:
        times, values = self._lists
        if not t > times[0]:
            return values[0] if t <= times[0] else t
        i = bisect_right(times, t) - 1
        if self._kind == "hold" or i == len(times) - 1:
            return values[i]
        return values[i] + (values[i + 1] - values[i]) / (times[i + 1] - times[i]) * (t - times[i])

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self._t, self._values, self._kind)

    def __repr__(self) -> str:
        return f"Signal({len(self._t)} samples from t = {self._t[0]:g} to {self._t[-1]:g}, kind={self._kind!r})"


def _samples(values: ArrayLike, name: str) -> NDArray[np.float64]:
    try:
        samples = labels.numbers_of(values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` of a Signal must be real numbers, but {error}.") from None
    if samples.ndim != 1 or not samples.size:
        raise ValueError(f"`{name}` of a Signal must be a 1-D sequence with an entry; got shape {samples.shape}.")
    for i in np.flatnonzero(~np.isfinite(samples))[:1]:
        raise ValueError(f"`{name}` of a Signal must be finite; got {name}[{i}] = {samples[i]}. Leave gaps out.")
    samples.flags.writeable = False
    return samples
