"""One problem from one start, as the core sees it: the plan's layout, the rows, the sizes and the tolerances."""

import math

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._engines.dyno.layout import Layout
from dynowrap._engines.dyno.polynomials import first_limits
from dynowrap._engines.dyno.session import ANY_STEPS, Pass, Session
from dynowrap._engines.dyno.table import Site, Table, numbered_rows
from dynowrap._engines.protocol import Options

INTERRUPTIONS = (Status.TIME_LIMIT, Status.STOPPED, Status.TOO_LARGE)
_TIGHTEST_RTOL = 1e-12
_LEAST_ATOL = 1e-14  # Times a state's size. Below it, no step that t can resolve gets past a jump in the rates.
_UNKNOWN_SIZE = 1e-6  # Too small a size costs a few steps; too large a size costs the answer.
_ATOL_SHARE = 0.01  # By default, atol is this share of rtol times each state's size.


class Interrupted(Exception):
    """The time limit, or a limit on size, ended a call of the core."""

    def __init__(self, status: Status) -> None:
        self.status = status


def unless_interrupted(status: Status) -> Status:
    if status in INTERRUPTIONS:
        raise Interrupted(status)
    return status


class Transcription:
    """Keeps the session in step with its own attributes. Only one at a time may use a session.

    Attributes
    ----------
    sizes : ndarray
        Typical magnitudes of t, x, u and p; `state_sizes` is a view of it.
    function_sizes : ndarray
        The same for the cost and the user's rows.
    noisy : bool
        Whether the rounding error of a callback's forward differences would be large enough for the adjoints' steps to
        follow it. Stiffness magnifies it, and so does a large constant in the cost.
    equalities, leeway : ndarray
        For each of the user's rows: whether it is an equality, and by how much the optimiser may miss it.
    """

    def __init__(self, session: Session, layout: Layout, options: Options, rtol: float, sites: set[Site]) -> None:
        f = self.formulation = session.formulation
        self.session, self.layout, self._atol = session, layout, options.atol
        start = layout.start
        # Far from t = 0, as with dates in seconds, the rounding of t itself limits the accuracy.
        blur = math.ulp(start.grid[0]) / (start.grid[-1] - start.grid[0])
        self._tightest_rtol = max(_TIGHTEST_RTOL, 10 * blur)
        self.rtol = self._first_rtol = options.rtol or max(rtol, 100 * blur)
        self.differences = self.noisy = False
        self.sites, self.limits = set(sites), set(first_limits(f.controls, f.intervals))
        self.equalities = np.array([a == b for c in f.constraints for a, b in zip(c.lower, c.upper, strict=True)], bool)
        self.leeway = np.zeros(len(f.row_names))
        inputs = np.concatenate((self.control_magnitudes(layout.guess), np.abs(start.p.guess)))
        states = np.abs(start.x0.guess)
        states = np.where(states > 0, states, np.where(np.arange(f.n) < layout.differential, _UNKNOWN_SIZE, 1.0))
        self.sizes = np.concatenate(([start.grid[-1] - start.grid[0]], states, np.where(inputs > 0, inputs, 1.0)))
        self.state_sizes = self.sizes[1 : 1 + f.n]
        self.function_sizes = np.ones(1 + len(f.row_names))
        unbounded = np.full(1 + f.n, np.inf)
        self.lower = np.concatenate((-unbounded, f.controls.lower, start.p.lower))
        self.upper = np.concatenate((unbounded, f.controls.upper, start.p.upper))
        self._covered_until = -np.inf
        self.breakpoints = np.empty(0)
        self.cover(start.grid[-1])
        self.rebuild()

    def cover(self, tf: float) -> bool:
        """Make sure that the core knows the breakpoints up to `tf` and some way past it; tell whether any were new."""
        f, grid = self.formulation, self.formulation.grid
        if tf <= self._covered_until:
            return False
        self._covered_until = grid.t0 + 4 * (tf - grid.t0) if grid.free else tf + 1e-9 * (tf - grid.t0)
        found = [g.breakpoints_within(grid.t0, self._covered_until) for g in f.functions if g is not f.initial]
        known, self.breakpoints = len(self.breakpoints), np.unique(np.concatenate([f.breakpoints, *found]))
        self.session.set_plan(self.layout, self.breakpoints)
        return len(self.breakpoints) > known

    def rebuild(self) -> None:
        """Call after changing `sites`, `limits` or `leeway`."""
        self.table = Table(self.layout, self.session.numbers, sorted(self.sites), sorted(self.limits))
        self.table.widen(self.leeway)
        self.session.set_table(self.table)

    def control_magnitudes(self, plan: Array) -> Array:
        offset = self.formulation.controls.offset
        return np.maximum.reduceat(np.abs(self.layout.coefficients(plan)).max(axis=0), np.array(offset[:-1], np.intp))

    def row_sizes(self) -> Array:
        return np.concatenate((self.function_sizes, self.sizes))[self.table.kinds]

    def finer_rtol(self) -> float:
        return max(self.rtol / 100, min(self.rtol, self._tightest_rtol) / 10)

    def tighten(self) -> bool:
        """Integrate more accurately from now on, if that is possible."""
        earlier, self.rtol = self.rtol, max(self.rtol / 100, min(self.rtol, self._tightest_rtol))
        return self.rtol < earlier

    def send_sizes(self, rtol: float | None = None) -> None:
        """Call after changing sizes or tolerances. An `rtol` given here serves until the next call."""
        f, layout, rtol = self.formulation, self.layout, rtol or self.rtol
        # A tighter run gains still more in atol, since an error in a small state may grow with the state.
        tightening = min(rtol / self._first_rtol, 1.0)
        atol = max(_ATOL_SHARE * rtol * tightening**0.5, _LEAST_ATOL)
        if self._atol is not None:
            atol = max(self._atol / self.state_sizes.max() * tightening, 1e-30)
        controls = np.repeat(self.sizes[1 + f.n : 1 + f.n + f.m], np.diff(f.controls.offset))
        nodes = self.state_sizes[: layout.width - layout.n_coefficients]
        inputs = np.concatenate((controls, nodes, self.sizes[1 + f.n + f.m :], self.state_sizes[layout.free_x0]))
        slack = max(min(100.0 if f.compiled else 1000.0, 1e-4 / rtol), 1.0)
        point = np.array((self.sizes, self.lower, self.upper))
        central = self.noisy or rtol * slack < 1e-7
        self.session.set_sizes((rtol, atol, slack), (self.differences, central), point, inputs, self.row_sizes())

    def integrate(self, plan: Array, rtol: float | None = None, steps: int = ANY_STEPS) -> Pass:
        self.send_sizes(rtol)
        result = self.session.integrate(plan, steps)
        if unless_interrupted(result.status) == Status.SUCCESS:
            self.noisy |= result.steps > 20 * self.formulation.intervals
        return result

    def survey(self, plan: Array, rtol: float | None = None) -> Pass:
        """Integrate with no knowledge of the states' sizes, and learn them."""
        unknown = self.layout.start.x0.guess == 0
        result = self.integrate(plan, rtol, 2000 + 100 * self.formulation.intervals if unknown.any() else ANY_STEPS)
        if result.status == Status.INTEGRATION_FAILED and unknown.any():
            # A state that rests at zero cannot be followed so closely through rounding noise or a sudden start.
            self.state_sizes[unknown] = max(self.state_sizes.max(), 1.0)
            result = self.integrate(plan, rtol)
        for _ in range(8):
            shrunk = (result.largest > 0) & (result.largest < 0.01 * self.state_sizes)
            if result.status != Status.SUCCESS or not shrunk.any():
                break
            earlier = self.state_sizes.copy()
            self.state_sizes[shrunk] = result.largest[shrunk]
            finer = self.integrate(plan, rtol, steps=10 * result.steps + 1000)
            if finer.status != Status.SUCCESS:  # Those states are rounding noise.
                self.state_sizes[:] = earlier
                return self.integrate(plan, rtol)
            result = finer
        if result.status == Status.SUCCESS:
            np.maximum(self.state_sizes, result.largest, out=self.state_sizes)
        return result

    def violations(self, result: Pass, floor: float = 0.0) -> tuple[Array, Array]:
        """Of the latest pass: the worst excess of each of the user's rows, and the peaks of the paths.

        A peak is (row, interval, fraction, excess), for an excess above `floor` times the row's size. The excess is
        NaN if a function has no value somewhere.
        """
        f, worst, peaks = self.formulation, self.table.worst(result.values), [np.empty((0, 4))]
        for first, constraint in numbered_rows(f):
            if constraint.kind == "path" and not f.discrete:
                rows = slice(first, first + len(constraint.lower))
                least = floor * self.function_sizes[1:][rows]
                status, excess, found = self.session.peaks(
                    constraint.function, constraint.lower, constraint.upper, least
                )
                unless_interrupted(status)
                worst[rows] = np.maximum(worst[rows], excess)
                peaks.append(found + np.array([first, 0, 0, 0]))
        return worst, np.concatenate(peaks)
