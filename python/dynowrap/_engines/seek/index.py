"""A formulation's cost, or the sum of its squared residuals, as a Fortran function of the unknowns."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynowrap import _core
from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._base.trajectory import undefined_until
from dynowrap._base.watch import Watch
from dynowrap._engines import Start, Trajectory
from dynowrap._engines.principal_planes import Run, Settings, input_ranges, ranged, run
from dynowrap._formulation import Formulation
from dynowrap._trace.function import Function

_FIRST_ROOM = 2000  # Knots; a response that has more is integrated again.


class Variables:
    """The free entries of x0 and p as the minimiser sees them: the logarithm where `Free` asks for it."""

    def __init__(self, start: Start) -> None:
        joined: list[NDArray[Any]] = [np.append(*pair) for pair in zip(start.x0, start.p, strict=True)]
        self.given, self.lower, self.upper, log, free = joined
        self.places = np.flatnonzero(free)
        self.log: NDArray[np.bool_] = log[free]
        self.x = self._transformed(self.given)
        typical = np.where(self.log | (self.x == 0), 1.0, np.abs(self.x).clip(1e-3, 1.0))
        self.ranges = np.column_stack([self._transformed(self.lower), self._transformed(self.upper), typical])

    def _transformed(self, entries: Array) -> Array:
        values = entries[self.places]
        with np.errstate(divide="ignore"):
            return np.log(values, out=values, where=self.log)

    def entries(self) -> Array:
        """x0 and p at the present `x`."""
        entries = self.given.copy()
        with np.errstate(over="ignore"):
            entries[self.places] = np.exp(self.x, out=self.x.copy(), where=self.log)
        return entries.clip(self.lower, self.upper)


class Response(NamedTuple):
    status: Status
    value: float
    reached: float
    residuals: Array  # In the order of `Formulation.row_names`.
    states: Array
    trajectory: Trajectory | None


class Index:
    handle = 0

    def __init__(self, formulation: Formulation) -> None:
        f = self._formulation = formulation
        self._free = _core.seek_index_free  # Still there when the interpreter shuts down.
        varies = [False] + [True] * (f.n + f.n_p)
        self._models = {g: g.model(None if g is f.initial else varies) for g in f.functions}
        times = [f.grid.tf if c.time is None else c.time for c in f.constraints]
        stops = np.unique([f.grid.t0, f.grid.tf, *times, *[t for t in f.breakpoints if t < f.grid.tf]])
        periodic = np.array([state + 1 for c in f.constraints for state in c.states], np.int32)
        handles = np.array([self._handle(g) for g in (f.dynamics, f.running_cost, f.initial)], np.int64)
        terms = [(c.function, t, c.lower) for c, t in zip(f.constraints, times, strict=True) if c.function is not None]
        if f.final_cost is not None:
            terms.append((f.final_cost, f.grid.tf, np.empty(0)))
        sign = -1.0 if f.maximize else 1.0
        self.handle = _core.seek_index_new(handles, len(terms), f.compiled, f.algebraic, sign, stops, periodic)
        for place, (function, time, targets) in enumerate(terms, 1):
            _core.seek_index_set_term(self.handle, place, self._handle(function), stops.searchsorted(time) + 1, targets)
        # Fortran meets the rows in order of time, and the periodic ones last.
        met = [np.inf if c.function is None else t for c, t in zip(f.constraints, times, strict=True) for _ in c.lower]
        self._row_order = np.argsort(np.argsort(met, kind="stable"))

    def __del__(self) -> None:
        if self.handle:
            self._free(self.handle)

    def _handle(self, function: Function | None) -> int:
        return 0 if function is None else self._models[function].handle

    def size_differences(self, variables: Variables) -> None:
        """Fit the steps of differences to this start, and keep them within the bounds of p."""
        f, unbounded = self._formulation, np.full(1 + self._formulation.n, np.inf)
        if f.compiled:
            return
        lower, upper = np.append(-unbounded, variables.lower[f.n :]), np.append(unbounded, variables.upper[f.n :])
        ranges = input_ranges(np.append(f.grid.t0, variables.given), lower, upper, f.dynamics)
        for function, model in self._models.items():
            ranged(model, ranges[1 + f.n :] if function is f.initial else ranges)

    def set(self, variables: Variables, rtol: float, atol: Array) -> None:
        _core.seek_index_set(self.handle, variables.given, variables.places + 1, variables.log, rtol, atol)

    def minimise(self, variables: Variables, settings: Settings, watch: Watch) -> Run:
        return run(_core.seek_index_minimise, (self.handle,), variables.x, variables.ranges, settings, watch)[0]

    def replay(self, x: Array, watch: Watch, room: int = _FIRST_ROOM) -> Response:
        f = self._formulation
        states, knots, figures, (status, wanted) = _core.seek_index_replay(
            self.handle, x, f.n, f.grid.times, len(self._row_order), room, *watch.arguments()
        )
        if wanted > room and status == Status.SUCCESS:
            return self.replay(x, watch, wanted)
        trajectory = None
        if wanted:
            t, values, slopes = np.split(knots.T[:wanted].copy(), [1, 1 + f.n], axis=1)
            trajectory = Trajectory(t[:, 0], values, slopes)
            if status != Status.SUCCESS:
                trajectory = undefined_until(trajectory, f.grid.tf)
        value, reached = figures[:2].tolist()
        return Response(Status(status), value, reached, figures[2:][self._row_order], states.T, trajectory)
