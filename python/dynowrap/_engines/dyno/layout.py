"""Where each unknown lies in the core's plan, and which of the optimiser's variables moves it."""

import numpy as np
from numpy.typing import NDArray

from dynowrap._base.basis import Array
from dynowrap._engines.protocol import Start
from dynowrap._formulation import Formulation

_SHORTEST = 1e-10  # Of the horizon. On an interval of no length, a polynomial has no slope.


class Layout:
    """The plan is flat: lengths; for each interval its coefficients and, if lifted, a state; p; the free x0.

    A lifted interval starts from a state of its own, which a constraint joins to the end of the one before.

    Attributes
    ----------
    guess : ndarray
        The plan at the start.
    source : ndarray
        The variable behind each entry of the plan, or -1.
    entry, lower, upper, log, group : ndarray
        For each variable: an entry that it moves, its bounds, whether it acts through a logarithm, and the position
        in (t, x, u, p) of what it stands for.
    is_node : ndarray
        Whether each variable is the state of a lifted interval.
    """

    def __init__(self, formulation: Formulation, start: Start, lift_every: int = 0) -> None:
        f = self.formulation = formulation
        self.start, self.intervals, self.differential = start, f.intervals, f.n - f.algebraic
        self.lifted = np.zeros(f.intervals, np.bool_)
        if lift_every:
            self.lifted[lift_every::lift_every] = True
        self.n_coefficients = f.controls.offset[-1]
        self.width = self.n_coefficients + (self.differential if lift_every else 0)
        self.free_x0 = np.flatnonzero(start.x0.free)
        self.first_p = f.intervals * (1 + self.width)
        self.guess = np.concatenate(
            (start.lengths, np.zeros(f.intervals * self.width), start.p.guess, start.x0.guess[self.free_x0])
        )
        self.coefficients(self.guess)[:] = start.coefficients
        if lift_every:
            states = start.x0.guess if start.states is None else start.states[:-1]
            self.nodes(self.guess)[:] = states[..., : self.differential]

        table = np.zeros((4, len(self.guess)))  # Lower, upper, log and group of each entry; equal bounds fix it.
        follows = np.arange(len(self.guess))
        self._place_lengths(table, follows)
        self._place_controls(table, follows)
        self._place_constants(table)
        moves = table[0] < table[1]
        self.entry = np.flatnonzero(moves & (follows == np.arange(len(follows))))
        self.source = np.where(moves, np.searchsorted(self.entry, follows), -1)
        self.lower, self.upper = table[:2, self.entry]
        self.log, self.group = table[2, self.entry] != 0, table[3, self.entry].astype(np.intp)
        self.is_node = (self.entry < self.first_p) & (self.group >= 1) & (self.group <= f.n)

    def _place_lengths(self, table: Array, follows: NDArray[np.intp]) -> None:
        grid = self.formulation.grid
        shortest = np.minimum(_SHORTEST * (grid.tf - grid.t0), grid.lengths.guess)
        table[0, : self.intervals] = np.maximum(grid.lengths.lower, shortest)
        table[1, : self.intervals] = grid.lengths.upper
        if grid.equal:
            follows[: self.intervals] = 0

    def _place_controls(self, table: Array, follows: NDArray[np.intp]) -> None:
        f, controls = self.formulation, self.formulation.controls
        for k in range(f.m):
            first, last = controls.offset[k : k + 2]
            for line, value in zip(table, (controls.lower[k], controls.upper[k], 0, 1 + f.n + k), strict=True):
                self.coefficients(line)[:, first:last] = value
            if controls.continuous[k]:
                self.coefficients(follows)[1:, first] = self.coefficients(follows)[:-1, last - 1]
        if self.lifted.any():
            for line, values in zip(table, (-np.inf, np.inf, 0, 1 + np.arange(self.differential)), strict=True):
                self.nodes(line)[self.lifted] = values

    def _place_constants(self, table: Array) -> None:
        f, p, x0, free = self.formulation, self.start.p, self.start.x0, self.free_x0
        table[:, self.first_p : self.first_p + f.n_p] = p.lower, p.upper, p.log, 1 + f.n + f.m + np.arange(f.n_p)
        table[:, self.first_p + f.n_p :] = x0.lower[free], x0.upper[free], x0.log[free], 1 + free
        table[2, self.guess <= 0] = 0

    def _blocks(self, plan: NDArray) -> NDArray:
        return plan[self.intervals : self.first_p].reshape(self.intervals, self.width)

    def coefficients(self, plan: NDArray) -> NDArray:
        return self._blocks(plan)[:, : self.n_coefficients]

    def nodes(self, plan: NDArray) -> NDArray:
        return self._blocks(plan)[:, self.n_coefficients :]

    def parameters(self, plan: Array) -> Array:
        return plan[self.first_p : self.first_p + self.formulation.n_p]

    def plan(self, values: Array) -> Array:
        """The plan in which the variables have these values, moved within their bounds."""
        plan, moves = self.guess.copy(), self.source >= 0
        plan[moves] = np.clip(values, self.lower, self.upper)[self.source[moves]]
        return plan

    def groups(self) -> list[NDArray[np.intp]]:
        """The variables of each control, parameter and initial state, and those of the lengths."""
        return [np.flatnonzero((self.group == k) & ~self.is_node) for k in np.unique(self.group[~self.is_node])]


class Coordinates:
    """The optimiser's variables y, of size about one: value/scale or, for a logarithm, 1 + log(value/scale)."""

    def __init__(self, layout: Layout, scale: Array) -> None:
        self.layout, self.scale = layout, scale
        self.lower, self.upper = self.of_values(layout.lower), self.of_values(layout.upper)

    def of_values(self, values: Array) -> Array:
        y, log = values / self.scale, self.layout.log
        y[log] = 1 + np.log(y[log])
        return y

    def of_plan(self, plan: Array) -> Array:
        return np.clip(self.of_values(plan[self.layout.entry]), self.lower, self.upper)

    def plan(self, y: Array) -> Array:
        layout = self.layout
        values = self.scale * np.where(layout.log, np.exp(y - 1), y)
        return layout.plan(np.where(y <= self.lower, layout.lower, np.where(y >= self.upper, layout.upper, values)))

    def as_map(self) -> tuple[NDArray[np.intp], Array, Array, NDArray[np.bool_], Array, Array]:
        """Source, offset, factor and logarithm for each entry of the plan, then the bounds on y."""
        source = self.layout.source
        log, scale = self.layout.log[source], self.scale[source]
        return source, np.where(log, np.log(scale) - 1, 0.0), np.where(log, 1.0, scale), log, self.lower, self.upper
