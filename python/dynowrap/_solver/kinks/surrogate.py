"""A smooth problem in the place of one with kinks.

A kink that is constant on each interval is lifted: it becomes a new control, held on the kink's convex side by a
`Path`. That is exact if the optimum presses the control onto the kink, as the price of fuel does with abs(u).
Any other kink is rounded to a hyperbola.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dynowrap._engines import Start
from dynowrap._formulation import Formulation, Rows
from dynowrap._function import Function
from dynowrap._problem import At, Constraint, Control, Final, Integral, Path, Periodic, Problem
from dynowrap._problem.checks import ModelFunction
from dynowrap._solver.kinks import search
from dynowrap._solver.kinks.search import Kink, Shape
from dynowrap._trace.elementary import sqrt

_KINDS: dict[str, type[Constraint]] = {kind.kind: kind for kind in (Final, Path, Integral)}


class Surrogate:
    """`lifted` lists the kinks behind the new controls, which follow the problem's own."""

    def __init__(self, formulation: Formulation, kinks: dict[Function, list[Kink]], lift: bool) -> None:
        self._formulation, self._kinks = formulation, kinks
        self.lifted = [(function, kink) for function in kinks for kink in kinks[function] if lift and kink.steady]
        self.rounds = len(self.lifted) < sum(map(len, kinks.values()))

    def problem(self, share: float) -> Problem:
        """With each rounding off by at most this share of its kink's size."""
        f = self._formulation
        constraints = [self._constraint(rows, share) for rows in f.constraints]
        constraints += [Path(partial(self._room, function, share), lower=0) for function in dict(self.lifted)]
        extra = [Control(kink.size, 0 if kink.shape is Shape.LENGTH else -np.inf) for _, kink in self.lifted]
        return f.problem.replace(
            dynamics=self._smooth(f.dynamics, share),
            running_cost=f.running_cost and self._smooth(f.running_cost, share),
            final_cost=f.final_cost and self._smooth(f.final_cost, share),
            controls=[*f.problem.controls, *extra],
            constraints=constraints,
        )

    def start(self, start: Start) -> Start:
        """The true problem's start, with the new controls well clear of their kinks."""
        f = self._formulation
        states = np.tile(start.x0.guess, (f.intervals, 1)) if start.states is None else start.states[:-1]
        constants = np.tile(start.p.guess, (f.intervals, 1))
        points = np.column_stack((start.grid[:-1], states, f.first_controls(start.coefficients), constants))
        lifts = [
            np.nan_to_num(search.values(function, points, [kink.node]))
            + (-0.1 if kink.shape is Shape.MINIMUM else 0.1) * kink.size
            for function, kink in self.lifted
        ]
        return start._replace(coefficients=np.hstack((start.coefficients, *lifts)), warm=None)

    def _constraint(self, rows: Rows, share: float) -> Constraint | Periodic:
        if rows.function is None:
            return Periodic(rows.states)
        kind = _KINDS[rows.kind] if rows.time is None else partial(At, rows.time)
        return kind(self._smooth(rows.function, share), lower=rows.lower, upper=rows.upper)

    def _smooth(self, function: Function, share: float) -> ModelFunction:
        return lambda *point: self._repeat(function, share, *point)[0]

    def _room(self, function: Function, share: float, *point: Any) -> list[Any]:
        """How far the function's new controls lie on the allowed side of their kinks."""
        nodes, room = self._repeat(function, share, *point)[1], []
        for kink in [kink for owner, kink in self.lifted if owner is function]:
            lift, a, b = nodes[kink.node], nodes[kink.a], nodes[kink.b]
            if kink.shape is Shape.LENGTH:
                room.append(lift - a / lift)  # Concave, unlike the difference of the squares.
            elif kink.shape is Shape.MINIMUM:
                room += [a - lift, b - lift]
            else:
                room += [lift - a, lift + a if kink.shape is Shape.ABS else lift - b]
        return room

    def _repeat(self, function: Function, share: float, t: Any, x: Any, u: Any, p: Any) -> tuple[list[Any], list[Any]]:
        m = self._formulation.m
        substitutes: dict[int, Callable[[list[Any]], Any]] = {
            kink.node: partial(_hyperbola, kink, share * kink.size) for kink in self._kinks.get(function, ())
        }
        for lift, (owner, kink) in zip(u[m:], self.lifted, strict=True):
            if owner is function:
                substitutes[kink.node] = partial(_given, lift)
        return search.repeat(function, [t, *x, *u[:m], *p], substitutes)


def _given(value: Any, nodes: list[Any]) -> Any:
    return value


def _hyperbola(kink: Kink, width: float, nodes: list[Any]) -> Any:
    a, b = nodes[kink.a], nodes[kink.b]
    if kink.shape in (Shape.LENGTH, Shape.ABS):
        return sqrt((a if kink.shape is Shape.LENGTH else a * a) + width**2)
    gap = sqrt((a - b) * (a - b) + width**2)
    return 0.5 * (a + b + gap if kink.shape is Shape.MAXIMUM else a + b - gap)
