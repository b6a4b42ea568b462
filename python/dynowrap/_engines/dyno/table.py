"""The cost and all constraints as the core's functionals."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynowrap._base import basis
from dynowrap._base.basis import Array
from dynowrap._engines.dyno.layout import Layout
from dynowrap._engines.dyno.polynomials import Limit, slope_weights
from dynowrap._formulation import Formulation, Rows
from dynowrap._trace.function import Function

PINNED = -1  # In place of an interval, for a site that keeps its time while the grid moves.


class Site(NamedTuple):
    """A place where one row of a path constraint, counted as in `Formulation.row_names`, is enforced."""

    row: int
    interval: int  # Or PINNED.
    place: float  # A fraction of the interval, or the time of a pinned site.


def numbered_rows(formulation: Formulation) -> list[tuple[int, Rows]]:
    """Each constraint with the number of its first row."""
    firsts = np.cumsum([0, *[len(constraint.lower) for constraint in formulation.constraints]]).tolist()
    return list(zip(firsts, formulation.constraints, strict=False))


class Table:
    """Functional 0 is the minimised cost. Each is a sum of integrals, linear terms and values sampled at marks.

    `kinds` tells what each functional measures: 0 is the cost, 1 to `user_rows` the user's rows, and those after
    them are t, x and u.
    """

    def __init__(
        self, layout: Layout, numbers: dict[Function | None, int], sites: Iterable[Site], limits: Iterable[Limit]
    ) -> None:
        f = self._formulation = layout.formulation
        self._layout, self._numbers = layout, numbers
        self._entries = np.arange(len(layout.guess))
        self.user_rows = len(f.row_names)
        self._limits = [(-math.inf, math.inf, 0)]
        self._linear: list[tuple[int, int, float]] = []
        self._sampled: dict[tuple[int, float, int, bool], list[tuple[int, int, float]]] = defaultdict(list)
        self.integrand_rows = [] if f.running_cost is None else [0]
        if f.final_cost is not None:
            self._sampled[f.intervals, 1.0, numbers[f.final_cost], False].append((0, 0, -1.0 if f.maximize else 1.0))
        outputs = [(c, output) for c in f.constraints for output in range(len(c.lower))]
        for row, (constraint, output) in enumerate(outputs):
            if constraint.kind != "path":
                self._add_constraint(row, constraint, output)
        self.site_rows = {site: self._add_site(site, *outputs[site.row]) for site in sites}
        self._add_horizon()
        self._add_defects()
        for limit in limits:
            self._add_limit(limit)
        self.lower, self.upper, kinds = np.array(self._limits).T
        self.kinds = kinds.astype(np.intp)

    def _new_row(self, lower: float, upper: float, kind: int) -> int:
        self._limits.append((lower, upper, kind))
        return len(self._limits) - 1

    def _add_constraint(self, user_row: int, constraint: Rows, output: int) -> None:
        row = self._new_row(constraint.lower[output], constraint.upper[output], 1 + user_row)
        end, function = self._formulation.intervals, self._numbers[constraint.function]
        if constraint.kind == "integral":
            self.integrand_rows.append(row)
        elif constraint.kind == "periodic":
            self._sampled[end, 1.0, 0, False].append((row, constraint.states[output], 1.0))
            self._sampled[1, 0.0, 0, False].append((row, constraint.states[output], -1.0))
        elif constraint.time is not None:
            self._sampled[0, constraint.time, function, False].append((row, output, 1.0))
        else:
            self._sampled[end, 1.0, function, False].append((row, output, 1.0))

    def _add_site(self, site: Site, constraint: Rows, output: int) -> int:
        row = self._new_row(constraint.lower[output], constraint.upper[output], 1 + site.row)
        mark = site.interval + 1, site.place, self._numbers[constraint.function], not self._formulation.discrete
        self._sampled[mark].append((row, output, 1.0))
        return row

    def _add_horizon(self) -> None:
        grid = self._formulation.grid
        if grid.free and not grid.equal and (grid.tf_lower > grid.t0 or grid.tf_upper < math.inf):
            row = self._new_row(grid.tf_lower - grid.t0, grid.tf_upper - grid.t0, 1 + self.user_rows)
            self._linear += [(row, j, 1.0) for j in range(self._formulation.intervals)]

    def _add_defects(self) -> None:
        for j in np.flatnonzero(self._layout.lifted).tolist():
            for i, entry in enumerate(self._layout.nodes(self._entries)[j].tolist()):
                row = self._new_row(0.0, 0.0, 2 + self.user_rows + i)
                self._sampled[j, 1.0, 0, False].append((row, i, 1.0))
                self._linear.append((row, entry, -1.0))

    def _add_limit(self, limit: Limit) -> None:
        """Rates are multiplied by the interval's length, which keeps their rows linear."""
        controls, (k, interval, fraction, on_rate) = self._formulation.controls, limit
        kind, degree = 2 + self.user_rows + self._formulation.n + k, controls.degree[k]
        entries = self._layout.coefficients(self._entries)[:, controls.offset[k] : controls.offset[k + 1]]
        if degree == 0:
            terms = [(entries[interval, 0], -1.0), (entries[interval + 1, 0], 1.0)]
        else:
            weights = (slope_weights if on_rate else basis.weights)(degree, np.array([fraction]))[0]
            terms = list(zip(entries[interval], weights, strict=True))
        if not on_rate:
            row = self._new_row(controls.lower[k], controls.upper[k], kind)
            self._linear += [(row, *term) for term in terms]
            return
        for rate, sides in ((controls.rate_lower[k], (0.0, math.inf)), (controls.rate_upper[k], (-math.inf, 0.0))):
            if math.isfinite(rate):
                row = self._new_row(*sides, kind)
                self._linear += [(row, *term) for term in (*terms, (interval, -rate))]

    def terms(self) -> tuple[Array, Array, Array]:
        """The linear terms, the sampled terms and the marks, flat, as the core takes them."""
        sampled: list[tuple[int, int, float]] = []
        marks = []
        for mark in sorted(self._sampled):
            sampled += self._sampled[mark]
            marks.append((*mark, len(sampled)))
        return np.reshape(self._linear, (-1, 3)).T, np.reshape(sampled, (-1, 3)).T, np.reshape(marks, (-1, 5)).T

    def widen(self, leeway: Array) -> None:
        """Move both limits of each of the user's rows outward."""
        mine = self._are_users()
        self.lower[mine] -= leeway[self.kinds[mine] - 1]
        self.upper[mine] += leeway[self.kinds[mine] - 1]

    def _are_users(self) -> NDArray[np.bool_]:
        return (self.kinds >= 1) & (self.kinds <= self.user_rows)

    def worst(self, values: Array) -> Array:
        """The violation of each of the user's rows; for a path, the worst among its sites."""
        worst, mine = np.zeros(self.user_rows), self._are_users()
        np.maximum.at(worst, self.kinds[mine] - 1, self.excess(values)[mine])
        return worst

    def excess(self, values: Array) -> Array:
        """How far each functional lies outside its limits; negative inside them."""
        return np.maximum(self.lower - values, values - self.upper)
