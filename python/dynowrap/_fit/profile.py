"""Profile-likelihood intervals: how far one unknown can move, with the others fitted again, before the cost tells."""

import math

import numpy as np

from dynowrap._base.watch import Watch
from dynowrap._fit.objective import Chain, Goal, Models, Objective, Recipe
from dynowrap._fit.study import Study
from dynowrap._trace.model import Vector

_MOST_WIDENINGS = 14
_MOST_REFINEMENTS = 40


class Profile:
    """The cost along one unknown. Positions are logarithms if the unknown is logarithmic."""

    def __init__(self, study: Study, recipe: Recipe, chain: Chain, index: int) -> None:
        best = chain.x
        self._objective = Objective(Models(study), chain.runs, chain.limits.copy(), recipe)
        self._goal = Goal(1e-8, 1e-6, 10 * recipe.rtol * study.signal)
        self._best, self._index, self._log = best, index, bool(study.unknowns.log[index])
        self._bounds = float(study.unknowns.lower[index]), float(study.unknowns.upper[index])
        self._least = self._refit(best, best[index])[1]

    def interval(self, rise: float, width: float) -> tuple[float, float]:
        """Where the cost has risen by `rise`, or the bounds if it never does. `width` is a first step, or NaN."""
        value = float(self._best[self._index])
        if not 0 < width < math.inf:
            width = 0.1 * abs(value) or self._natural_step(rise)
        width = min(width / value, 1.0) if self._log else width
        return self._edge(-width, rise, self._bounds[0]), self._edge(width, rise, self._bounds[1])

    def _natural_step(self, rise: float) -> float:
        self._objective.limits[self._index, 1:3] = self._bounds
        jacobian = self._objective.linearise(self._best, Watch()).jacobian
        assert jacobian is not None
        length = float(np.linalg.norm(jacobian[:, self._index]))
        return math.sqrt(rise) / length if length > 0 else 1.0

    def _refit(self, start: Vector, value: float) -> tuple[Vector, float]:
        start = start.copy()
        start[self._index] = self._objective.limits[self._index, 1:3] = value
        descent = self._objective.minimise(start, self._goal, (0, 200), Watch())
        return descent.x, descent.cost

    def _value(self, offset: float) -> float:
        best = float(self._best[self._index])
        value = best * math.exp(min(max(offset, -200), 200)) if self._log else best + offset
        return min(max(value, self._bounds[0]), self._bounds[1])

    def _edge(self, step: float, rise: float, bound: float) -> float:
        """The root of the excess cost is nearly linear in the offset, so false position closes in fast."""
        inner, below, start = 0.0, -1.0, self._best

        def excess(offset: float) -> tuple[Vector, float]:
            x, cost = self._refit(start, self._value(offset))
            return x, math.sqrt(max(cost - self._least, 0.0) / rise) - 1

        for widening in range(_MOST_WIDENINGS):
            outer = inner + step * 2.0 ** (widening * (1 + widening // 8))
            x, above = excess(outer)
            if above >= 0:
                break
            if self._value(outer) == bound:
                return bound
            inner, below, start = outer, above, x
        else:
            return bound
        for refinement in range(_MOST_REFINEMENTS):
            share = below / (below - above) if above < math.inf and refinement % 3 < 2 else 0.5
            middle = inner + share * (outer - inner)
            x, height = excess(middle)
            if abs(height) < 1e-4 or abs(outer - inner) < 1e-6 * abs(outer):
                break
            if height < 0:
                inner, below, start = middle, height, x
            else:
                outer, above = middle, height
        return self._value(middle)
