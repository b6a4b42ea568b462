"""Where a problem's unknowns lie in w, the vector that each shooting node has.

In order: integrals, states, memories of earlier intervals; then what lasts for the whole horizon (free parameters, the
length of equal intervals, the initial values of periodic states); then what each interval chooses anew.
"""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._engines import Start
from dynowrap._engines.packing import held_course
from dynowrap._engines.shooting.kinks import Kinks
from dynowrap._formulation import Formulation
from dynowrap._formulation.rows import bare_states


class Tables(NamedTuple):
    """A start as Fortran takes it, with a column for each grid point or interval. Equal bounds fix an entry."""

    guess: Array
    lower: Array
    upper: Array
    parameters: Array  # The fixed ones.


class Layout:
    def __init__(self, formulation: Formulation, kinks: Kinks | None = None) -> None:
        """With `kinks` the functions are rounded, by widths that follow the fixed parameters."""
        self.formulation = f = formulation
        self.kinks = kinks
        grid, controls = f.grid, f.controls
        listed = grid.free and not grid.equal
        self.n_integrals = sum([len(rows.lower) for rows in f.constraints if rows.kind == "integral"])
        self.n_ode = self.n_integrals + f.n
        self.states = slice(self.n_integrals, self.n_ode)
        self.algebraic = range(self.n_ode - f.algebraic, self.n_ode)
        place = count(self.n_ode)

        limited = [k for k in range(f.m) if controls.has_rate and self._has_rate(k)]
        self.rated_steps = [k for k in limited if controls.degree[k] == 0]
        self.rated_curves = [k for k in limited if controls.degree[k] > 0]
        self.start_time = next(place) if listed else None
        self.last_length = next(place) if self.rated_steps and not grid.equal else None
        self.last_value = {k: next(place) for k in range(f.m) if controls.continuous[k] or k in self.rated_steps}
        self.n_states = next(place)

        place = count(self.n_states)
        free = f.p.free.tolist()
        self.free_parameters = {k: next(place) for k in range(f.n_p) if free[k]}
        self.fixed_parameters = [k for k in range(f.n_p) if not free[k]]
        self.logarithms = [k for k in self.free_parameters if f.p.log[k]]
        self.length = next(place) if grid.free and grid.equal else None
        periodic = dict.fromkeys([state for rows in f.constraints for state in rows.states])
        self.first_value = {state: next(place) for state in periodic}
        self.n_lasting = next(place)

        place = count(self.n_lasting)
        # A continuous control takes its first coefficient from the interval before.
        self.coefficients = [
            self.last_value[k] if controls.continuous[k] and i == 0 else next(place)
            for k in range(f.m)
            for i in range(controls.degree[k] + 1)
        ]
        if listed:
            self.length = next(place)
        self.n = next(place)

        self.derived_start = f.initial is not None and bool(self.free_parameters)
        self.sizes = np.zeros(self.n)
        for k in self.logarithms:
            self.sizes[self.free_parameters[k]] = 1.0
        self._bound_states()

    def _bound_states(self) -> None:
        """The rows of paths that are bare states become bounds, for as long as they leave some room."""
        f, position = self.formulation, 0
        self.state_bounds = [[-math.inf, math.inf] for _ in range(self.n_ode)]
        self.bounding_rows = [[0, 0] for _ in range(self.n_ode)]  # Counted from 1.
        self.rows_as_bounds: set[int] = set()
        for rows in f.constraints:
            for k, state in enumerate(bare_states(rows.function, f.n) if rows.kind == "path" else ()):
                if state is None:
                    continue
                entry = self.n_integrals + state
                limits, sources = self.state_bounds[entry], self.bounding_rows[entry]
                narrowed = max(limits[0], rows.lower[k]), min(limits[1], rows.upper[k])
                if narrowed[0] < narrowed[1]:
                    self.rows_as_bounds.add(position + k)
                    for side in 0, 1:
                        if narrowed[side] != limits[side] or not sources[side]:
                            limits[side], sources[side] = narrowed[side], position + k + 1
            position += len(rows.lower)

    def _has_rate(self, k: int) -> bool:
        controls = self.formulation.controls
        return controls.rate_lower[k] > -math.inf or controls.rate_upper[k] < math.inf

    def tables(self, start: Start) -> Tables:
        f, controls = self.formulation, self.formulation.controls
        guess, bounds = np.zeros((f.intervals + 1, self.n)), np.zeros((2, f.intervals, self.n))
        guess[:, self.states] = start.x0.guess if start.states is None else start.states
        if start.course is not None:
            guess[:, self.states] = held_course(start)
        guess[0, self.states] = start.x0.guess
        bounds[0, 0, self.states], bounds[1, 0, self.states] = start.x0.lower, start.x0.upper
        if self.derived_start:
            bounds[:, 0, self.n_integrals : self.n_ode - f.algebraic] = [[-math.inf], [math.inf]]
        if self.rows_as_bounds:
            self._narrow_free_starts(guess[0, : self.n_ode], bounds[:, 0, : self.n_ode])
        for state, entry in self.first_value.items():
            guess[:, entry] = start.x0.guess[state]
            bounds[:, 0, entry] = (-math.inf, math.inf) if self.starts_free(state) else guess[0, entry]
        for k, entry in self.free_parameters.items():
            values = [start.p.guess[k], start.p.lower[k], start.p.upper[k]]
            if k in self.logarithms:
                values = [math.log(value) if value > 0 else -math.inf for value in values]
            guess[:, entry], bounds[:, 0, entry] = values[0], values[1:]
        for k in range(f.m):
            first, last = controls.offset[k], controls.offset[k + 1] - 1
            if k in self.last_value:
                guess[1:, self.last_value[k]] = start.coefficients[:, last]
            for column in range(first, last + 1):
                entry = self.coefficients[column]
                guess[:-1, entry] = start.coefficients[:, column]
                bounds[0, :, entry], bounds[1, :, entry] = controls.lower[k], controls.upper[k]
        if self.length is not None:
            guess[:-1, self.length] = start.lengths
            bounds[0, :, self.length], bounds[1, :, self.length] = f.grid.lengths.lower, f.grid.lengths.upper
        if self.start_time is not None:
            guess[:, self.start_time] = start.grid
            bounds[:, 0, self.start_time] = f.grid.t0
        if self.last_length is not None:
            guess[1:, self.last_length] = start.lengths
        fixed = start.p.guess[self.fixed_parameters] if self.free_parameters else start.p.guess
        return Tables(guess.T, bounds[0].T, bounds[1].T, fixed)

    def _narrow_free_starts(self, guess: Array, bounds: Array) -> None:
        limits = np.transpose(self.state_bounds)
        lower, upper = np.maximum(bounds[0], limits[0]), np.minimum(bounds[1], limits[1])
        free = (bounds[0] < bounds[1]) & (lower <= upper)
        bounds[:, free] = lower[free], upper[free]
        guess[free] = np.clip(guess, lower, upper)[free]

    def starts_free(self, state: int) -> bool:
        return self.derived_start or bool(self.formulation.x0.free[state])

    def parameters(self, w: Array, start: Start) -> Array:
        p = start.p.guess.copy()
        for k, entry in self.free_parameters.items():
            value = math.exp(min(w[entry], 709.0)) if k in self.logarithms else w[entry]
            p[k] = min(max(value, start.p.lower[k]), start.p.upper[k])
        return p
