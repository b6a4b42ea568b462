"""What one start is, for a solve and for a fit."""

import math
import threading
import warnings
from concurrent.futures import CancelledError
from typing import Any, Protocol

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._base.observer import Observer
from dynowrap._base.options import checked_settings
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines import Outcome, Start
from dynowrap._formulation import Unknowns
from dynowrap._formulation.formulation import initial_at
from dynowrap._formulation.unknowns import join, stretch
from dynowrap._multistart.sampling import spread, unit_points
from dynowrap._problem import Problem
from dynowrap._results import Solution
from dynowrap._solver.runner import Runner
from dynowrap._trace import TraceWarning

_CONTROL_LEVELS = 6  # Independent values on every interval would all average out to the same mid-range control.
_DECADES = 2.0
_DECADES_OF_TIME_AND_CONTROL = 0.5
_SECONDS_BEFORE_LISTENING = 0.1
_TRACING = threading.Lock()


class Job(Protocol):
    """Starts are the rows of an array, and the first is the problem's own guess."""

    compiled: bool
    sign: float  # -1 if the highest cost is best.
    starts_width: int
    data_size: float
    cancelled: bool

    def starts(self, count: int, seed: int | None) -> Array: ...

    def run(self, index: int, start: Array) -> Any: ...

    def aborted(self, start: Array) -> Any: ...


class Cancellable:
    """Ctrl-C reaches only the main thread, which sets `cancelled`; solves that last long enough look at it."""

    cancelled, data_size = False, 0.0

    def watch(self, time_limit: float | None, observer: Observer | None) -> Watch:
        return _JobWatch(self, time_limit, observer)


class _JobWatch(Watch):
    """Cancelling raises, since a solve that is merely stopped still integrates its last point in full."""

    def __init__(self, job: Cancellable, time_limit: float | None, observer: Observer | None) -> None:
        def stops(iteration: int, cost: float, violation: float) -> bool:
            return job.cancelled or (observer is not None and observer(iteration, cost, violation))

        super().__init__(time_limit, stops, _SECONDS_BEFORE_LISTENING if observer is None else 0.0)
        self._job = job

    def interrupt(self) -> None:
        if self._job.cancelled:
            raise CancelledError


def _spread_all(shares: Array, unknowns: Unknowns, decades: float) -> Array:
    values = np.tile(unknowns.guess, (len(shares), 1))
    for column, j in zip(shares[1:].T, np.flatnonzero(unknowns.free), strict=True):
        values[1:, j] = spread(
            column, unknowns.guess[j], unknowns.lower[j], unknowns.upper[j], unknowns.log[j], decades
        )
    return values


def _shares(count: int, widths: list[int], seed: int | None) -> list[Array]:
    """Unit points for each group of unknowns, with a first row that is not used."""
    points = unit_points(max(count - 1, 1), sum(widths), seed)[: count - 1]
    return np.split(np.vstack((np.full(sum(widths), 0.5), points)), np.cumsum(widths)[:-1], axis=1)


class SolveJob(Cancellable):
    """A row holds x0, p, the interval lengths, the grid and the controls' coefficients."""

    def __init__(self, problem: Problem, options: dict[str, Any]) -> None:
        self._runner = Runner(problem, checked_settings(**options))
        self._formulation = f = self._runner.formulation
        self.compiled, self.sign = f.compiled, -1.0 if f.maximize else 1.0
        edges = np.cumsum([0, f.n, f.n_p, f.intervals, f.intervals + 1, f.controls.guess.size]).tolist()
        self._parts, self.starts_width = list(map(slice, edges, edges[1:])), edges[-1]

    def __reduce__(self) -> tuple[Any, ...]:
        return _retraced, (self._formulation.problem, self._runner.settings.keywords())

    def _watch(self) -> tuple[Observer | None, Watch]:
        callback = self._runner.settings.callback
        observer = None if callback is None else Observer(callback, math.inf, self.sign < 0)
        return observer, self.watch(self._runner.settings.time_limit, observer)

    def starts(self, count: int, seed: int | None) -> Array:
        f = self._formulation
        levels, lengths = min(_CONTROL_LEVELS, f.intervals), f.grid.lengths
        timed = int(f.grid.free) if f.grid.equal else int(lengths.free.sum())
        p, x0, times, u = _shares(count, [int(f.p.free.sum()), int(f.x0.free.sum()), timed, levels * f.m], seed)
        spans = self._lengths(times)
        grids = f.grid.t0 + np.cumsum(np.hstack((np.zeros((count, 1)), spans)), axis=1)
        grids[:, -1] = np.clip(grids[:, -1], f.grid.tf_lower, f.grid.tf_upper)
        grids[slice(1) if f.grid.free else slice(None)] = f.grid.times
        controls = self._controls(u.reshape(count, levels, f.m)).reshape(count, -1)
        return np.hstack((_spread_all(x0, f.x0, _DECADES), _spread_all(p, f.p, _DECADES), spans, grids, controls))

    def _lengths(self, shares: Array) -> Array:
        grid = self._formulation.grid
        if grid.equal and grid.free:
            shares = np.repeat(shares, len(grid.lengths.guess), axis=1)
        spans = _spread_all(shares, grid.lengths, _DECADES_OF_TIME_AND_CONTROL)
        for row in spans[1:] if grid.free else ():
            row[:] = np.maximum(row, 1e-3 * grid.lengths.guess)
            row[:] = stretch(grid.lengths, row, min(max(row.sum(), grid.tf_lower - grid.t0), grid.tf_upper - grid.t0))
        return spans

    def _controls(self, shares: Array) -> Array:
        controls, intervals = self._formulation.controls, self._formulation.intervals
        values = np.tile(controls.guess, (len(shares), 1, 1))
        # Optimal controls tend to ride their bounds, so a third of the levels start on each.
        shares = np.clip(3 * shares - 1, 0.0, 1.0)
        level_of = np.arange(intervals) * shares.shape[1] // intervals
        for k, continuous in enumerate(controls.continuous):
            own = values[1:, :, controls.offset[k] : controls.offset[k + 1]]
            guess = float(values[0, :, controls.offset[k]].mean())
            levels = spread(
                shares[1:, :, k], guess, controls.lower[k], controls.upper[k], False, _DECADES_OF_TIME_AND_CONTROL
            )
            own[:] = levels[:, level_of, None]
            for coefficients in own if continuous else ():
                join(coefficients)
        return values

    def run(self, index: int, start: Array) -> Solution:
        f = self._formulation
        x0, p, lengths, grid, coefficients = [start[part] for part in self._parts]
        states = Unknowns(x0, *f.x0[1:]) if f.initial is None else initial_at(f.initial, p)
        drawn = Start(states, Unknowns(p, *f.p[1:]), lengths, grid, coefficients.reshape(f.intervals, -1))
        return self._runner.solve(drawn._replace(course=None if index % 2 else f.course), *self._watch())

    def aborted(self, start: Array) -> Solution:
        f = self._formulation
        _, p, _, grid, coefficients = [start[part] for part in self._parts]
        states = np.full((f.intervals + 1, f.n), np.nan)
        outcome = Outcome(Status.ABORTED, 0, math.nan, math.inf, grid, states, coefficients.reshape(f.intervals, -1), p)
        return self._runner.presenter.solution(outcome, self._runner.first_method, "")


def _retraced(problem: Problem, options: dict[str, Any]) -> SolveJob:
    """On a worker. The caller has had any warning already."""
    with _TRACING, warnings.catch_warnings():
        warnings.simplefilter("ignore", TraceWarning)
        return SolveJob(problem, options)


class FitJob(Cancellable):
    """A row holds the unknowns. Only the first start looks beyond a poor minimum; the others keep theirs."""

    sign = 1.0

    def __init__(self, problem: Problem, data: Any, options: dict[str, Any]) -> None:
        from dynowrap._fit import Fitter

        self._fitter = Fitter(problem, data, **options)
        self.compiled, self.starts_width = self._fitter.study.compiled, len(self._fitter.study.names)
        self.data_size = self._fitter.study.signal

    def starts(self, count: int, seed: int | None) -> Array:
        unknowns = self._fitter.study.unknowns
        return _spread_all(_shares(count, [len(unknowns.guess)], seed)[0], unknowns, _DECADES)

    def run(self, index: int, start: Array) -> Any:
        fitter = self._fitter
        observer = None if fitter.callback is None else Observer(fitter.callback, math.inf, False)
        return fitter.fit_from(start, self.watch(fitter.time_limit, observer), content=index > 0)

    def aborted(self, start: Array) -> Any:
        return self._fitter.aborted(start)
