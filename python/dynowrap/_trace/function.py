"""A user's callable: checked, and traced if it can be."""

import contextvars
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, repeat
from typing import Any

import numpy as np

from dynowrap._trace.arrays import InputArray
from dynowrap._trace.breakpoints import find_breakpoints, times_between_comparisons
from dynowrap._trace.limits import with_limits
from dynowrap._trace.model import Model, Vector
from dynowrap._trace.names import Call, Naming, NamingCall
from dynowrap._trace.reach import reachable
from dynowrap._trace.record import Record
from dynowrap._trace.results import FLOAT, checked, entries, is_domain_error
from dynowrap._trace.routes import attempts, describe
from dynowrap._trace.signal import SIGNAL_CALLS, Signal, SignalCalls
from dynowrap._trace.symbol import symbol_at
from dynowrap._trace.tape import Tape, TooManyOperations
from dynowrap._trace.tracing import TraceWarning

_AGREEMENT = 1e-8
_NO_CODE, _NO_CONSTANTS = np.empty((0, 4), np.int32), np.empty(0)
_QUIET = contextvars.Context()
_QUIET.run(np.seterr, all="ignore")


class Function:
    """`function(*arguments)` as a map from one flat vector to another. Immutable, so threads may share it.

    `arguments` is an example call, each a float or an array; flattened in order, they are the inputs.

    Attributes
    ----------
    value : ndarray
        The result of the example call, which may be non-finite.
    record : Record or None
        None if the function runs as a callback.
    obstacle : str or None
        Why tracing failed, and where.
    guarded : bool
        Whether the record gives NaN where the function raises an exception that the user should see.
    """

    record: Record | None = None
    obstacle: str | None = None
    guarded = False
    _signal_times = np.empty(0)
    _naming: Naming | None = None

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str,
        arguments: Sequence[Any],
        n_out: int | None = None,
        compile: bool = True,
        naming: Naming | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"`{name}` must be callable; got {function!r}.")
        self.function, self.name = function, name
        point, shapes = _flatten(arguments)
        self.n_in, self._shapes, self._naming = len(point), shapes, naming
        self._call = self._make_call()
        signal_calls: SignalCalls = []
        context = _quiet_context(signal_calls)
        self.value = checked(context.run(self._call, function, point.copy()), name, n_out)
        self.n_out = len(self.value)
        context.run(SIGNAL_CALLS.set, None)
        if compile:
            try:
                context.run(self._trace, point)
            except TooManyOperations as error:
                advice = "With compile=False it runs as a callback."
                raise ValueError(f"`{name}` is too large to trace: {error}, which is the limit. {advice}") from None
        if self.record is None and shapes and not shapes[0]:
            self._signal_times = self._find_signal_times(point, signal_calls)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_call": None}  # A closure, which pickle refuses.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._call = self._make_call()

    def _make_call(self) -> Call:
        call = _caller(self._shapes)
        return call if self._naming is None else NamingCall(call, self._naming, self.name)

    @classmethod
    def of_states(cls, states: list[int], name: str, other: "Function") -> "Function":
        """The function with the arguments (t, x, u, p) of `other` that returns some of x. It needs no tracing."""
        self = cls.__new__(cls)
        self.function, self.name = functools.partial(_some_states, states), name
        self.n_in, self.n_out, self._shapes = other.n_in, len(states), other._shapes
        self._call = self._make_call()
        self.record = Record(self.n_in, _NO_CODE, _NO_CONSTANTS, np.array([1 + k for k in states], np.int32))
        return self

    @property
    def breakpoints(self) -> Vector:
        """The ascending values of the first argument at which the function jumps or kinks."""
        return self.breakpoints_within(-math.inf, math.inf)

    def breakpoints_within(self, start: float, end: float) -> Vector:
        """The breakpoints strictly between two times, and also those that repeat without end."""
        if self.record:
            return find_breakpoints(self.record, start, end)
        return self._signal_times[(start < self._signal_times) & (self._signal_times < end)]

    def plain(self, *arguments: Any) -> Vector:
        """The checked result on copies of `arguments`. Every exception reaches the caller."""
        with np.errstate(all="ignore"):
            return checked(self._call(self.function, _flatten(arguments)[0]), self.name, self.n_out)

    def model(self, varies: Sequence[bool] | None = None) -> Model:
        return Model(self.record or self.callback(), [True] * self.n_in if varies is None else varies, self.n_out)

    def callback(self, signal_calls: SignalCalls | None = None) -> Callable[[int, Vector], Vector]:
        """A checked call for one thread, on a vector that it may keep. Arithmetic and domain errors give NaN."""
        run, call, function, shape = _quiet_context(signal_calls).run, self._call, self.function, (self.n_out,)

        def evaluate(request: int, point: Vector) -> Vector:
            try:
                result = run(call, function, point)
            except Exception as error:
                if not is_domain_error(error):
                    raise
                return np.full(shape, np.nan)
            if type(result) is np.ndarray and result.dtype is FLOAT and result.shape == shape:
                return result.copy()
            return checked(result, self.name, shape[0])

        return evaluate

    def _on_symbols(self, function: Callable[..., Any], tape: Tape, kind: type[InputArray]) -> list[Any]:
        inputs = np.fromiter(map(symbol_at, repeat(tape), range(self.n_in)), object, self.n_in)
        return entries(self._call(function, inputs.view(kind)), self.name, self.n_out)

    def _trace(self, point: Vector) -> None:
        for tape, outcome in attempts(self.function, self._on_symbols, self.n_in):
            tape.value_of = functools.partial(_node_value, point, {})
            if isinstance(outcome, Exception):
                failure = outcome
            elif mismatch := self._compare(record := tape.record(outcome), point, tape.guarded):
                failure = ValueError(
                    f"{mismatch}, so it depends on earlier calls, on chance or on the type of its arguments"
                )
            else:
                emptied = point.copy()
                if len(self._shapes) > 1:  # The second argument holds the states.
                    emptied[1 : 1 + math.prod(self._shapes[1])] = 0
                self.record, self.guarded = with_limits(record, point, emptied), tape.guarded
                return
        self.obstacle = describe(failure, self.function)

    def _compare(self, record: Record, point: Vector, guarded: bool) -> str | None:
        """How the record differs from the plain function at the example and at a few other points, if it does."""
        model = Model(record, [False] * self.n_in, self.n_out)
        plain, traced = [self.value.tolist()], [model.evaluate(point).tolist()]
        near = point + _nudges(self.n_in) * (point + (point == 0))
        # A test such as `(t > 1) is True` passes a symbol by, and shows only on the other side of its switch.
        far = [np.append(time, point[1:]) for time in times_between_comparisons(record)]
        for index, at in enumerate((*near, *far)):
            expected = model.evaluate(at).tolist()
            try:
                plain.append(checked(self._call(self.function, at), self.name, self.n_out).tolist())
            except Exception as error:
                if index < len(near) and not is_domain_error(error) and not (guarded and math.isnan(sum(expected))):
                    raise
            else:
                traced.append(expected)
        return _difference(plain, traced)

    def _find_signal_times(self, point: Vector, calls: SignalCalls) -> Vector:
        """The times of a callback's signals, allowing for arguments such as `t - delay` and `t / 60`."""
        times = [signal.t for signal in reachable(self.function, Signal) if all(signal is not s for s, _ in calls)]
        if calls:
            later, later_calls = point.copy(), calls[:0]
            later[0] += 2.0**-10 * max(1, abs(point[0]))
            step = later[0] - point[0]
            self.callback(later_calls)(0, later)
            if [signal for signal, _ in calls] != [signal for signal, _ in later_calls]:
                times += [signal.t for signal, _ in calls + later_calls]
            else:
                for (signal, first), (_, second) in zip(calls, later_calls, strict=True):
                    rate = 1.0 if math.isclose(second - first, step) else (second - first) / step
                    if abs(rate) > 0:
                        times.append((signal.t - (first - rate * point[0])) / rate)
        return np.unique(np.concatenate(times)) if times else np.empty(0)


def _some_states(states: list[int], t: float, x: Vector, u: Vector, p: Vector) -> Vector:
    return x[states]


def warn_untraced(functions: Iterable[Function | None], stacklevel: int = 2) -> None:
    """Issue one warning for all of `functions` that were meant to be traced and were not."""
    causes = [f"`{f.name}` could not be traced: {f.obstacle}." for f in functions if f and f.obstacle]
    if causes:
        advice = "A slower callback with difference derivatives is used; compile=False asks for that without a warning."
        warnings.warn(" ".join([*causes, advice]), TraceWarning, stacklevel=stacklevel + 1)


def _difference(plain: list[list[float]], traced: list[list[float]]) -> str | None:
    """The first finite plain result, of one list for each point, that the tape misses by more than rounding."""
    if all(map(math.isclose, chain(*plain), chain(*traced))):
        return None
    # Rounding errors follow the size of the terms. Near an equilibrium only the other points show that size.
    sizes = [max(map(abs, filter(math.isfinite, column)), default=0.0) for column in zip(*plain, strict=True)]
    floor = 1e-15 * max(sizes)
    for plain_values, traced_values in zip(plain, traced, strict=True):
        for i, (a, b) in enumerate(zip(plain_values, traced_values, strict=True)):
            if math.isfinite(a) and not abs(a - b) <= _AGREEMENT * sizes[i] + floor:
                return f"result {i} is {a!r} in a plain call and {b!r} on the tape"
    return None


def _quiet_context(signal_calls: SignalCalls | None) -> contextvars.Context:
    """A context without NumPy's floating-point warnings. Entering it costs far less than `np.errstate`."""
    context = contextvars.copy_context()
    for variable, value in _QUIET.items():
        context.run(variable.set, value)
    context.run(SIGNAL_CALLS.set, signal_calls)
    return context


def _flatten(arguments: Sequence[Any]) -> tuple[Vector, tuple[tuple[int, ...], ...]]:
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    return np.array([x for array in arrays for x in array.ravel().tolist()]), tuple([array.shape for array in arrays])


@functools.lru_cache(maxsize=64)
def _caller(shapes: tuple[tuple[int, ...], ...]) -> Call:
    """`call(function, vector)`, which passes the parts of the vector as arguments of these shapes."""
    parts, start = [], 0
    for shape in shapes:
        parts.append((slice(start, start := start + math.prod(shape)), shape))
    if [len(shape) for shape in shapes] == [0, 1, 1, 1]:  # Nearly every function, and callbacks run in the inner loop.
        _, (x, _), (u, _), (p, _) = parts
        return lambda function, z: function(z.item(0), z[x], z[u], z[p])
    return lambda function, z: function(*[z[i].reshape(shape) if shape else z.item(i.start) for i, shape in parts])


@functools.lru_cache(maxsize=64)
def _nudges(size: int) -> Vector:
    """Two unrelated relative steps. They are positive, so that zeros and signs stay inside most domains."""
    return 0.002 + 0.01 * (np.outer(np.sqrt([2, 3]), np.arange(1, size + 1)) % 1)


def _node_value(point: Vector, known: dict[int, float], tape: Tape, node: int) -> float:
    if node not in known:
        known[node] = Model(tape.record([node]), [False] * len(point), 1).evaluate(point).item()
    return known[node]
