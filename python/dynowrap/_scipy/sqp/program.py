"""The cost and the constraints as the core asks for them: the cost, then equalities, then inequalities >= 0."""

from collections.abc import Callable

import numpy as np

from dynowrap._scipy.sqp.statement import Block, limits
from dynowrap._trace.model import Vector

ALL_VALUES, DIFFERENCED_VALUES, GIVEN_GRADIENTS, ITERATION_ENDED = range(4)


class Program:
    """Row k is `signs[k] * (value - offsets[k])` for entry `sources[k]` of the blocks' values, end to end."""

    def __init__(self, blocks: list[Block], start: Vector, observe: Callable[[int, float, Vector], bool]) -> None:
        self.blocks, self._observe = blocks, observe
        self._start_values: list[Vector] | None = [block.first_values(start) for block in blocks]
        self._at_start = True
        sizes = [len(values) for values in self._start_values]
        sides = [limits(b.lower, b.upper, size, b.name) for b, size in zip(blocks, sizes, strict=True)]
        owners = np.repeat(np.arange(len(blocks)), sizes)
        lower, upper = (np.concatenate(side) for side in zip(*sides, strict=True))
        equal = np.flatnonzero(lower == upper)  # The cost is the first of these.
        above, below = (np.flatnonzero(np.isfinite(side) & (lower < upper)) for side in (lower, upper))
        sources = np.concatenate([equal, above, below])
        # SciPy's order of multipliers: inequalities by constraint, and in each the lower limits first. Those of a
        # constraint that also has equalities come after all others.
        ranks = owners + len(blocks) * np.isin(owners, owners[equal])
        order = np.argsort(np.where(np.arange(len(sources)) < len(equal), -1, ranks[sources]), kind="stable")
        self.sources = sources[order]
        self.signs = np.repeat([1.0, -1.0], [len(equal) + len(above), len(below)])[order]
        self.offsets = np.concatenate([lower[equal], lower[above], upper[below]])[order]
        self.owners = owners[self.sources]
        self.n_equalities = len(equal) - 1
        self.differenced = np.array([block.jacobian is None for block in blocks])[self.owners]
        self.faults = [b.name for b, v in zip(blocks, self._start_values, strict=True) if not np.isfinite(v).all()]

    def __call__(self, request: int, x: Vector) -> Vector | float:
        if request == ITERATION_ENDED:
            return float(self._observe(int(x[0]), float(x[1]), x[2:]))
        if request == GIVEN_GRADIENTS:
            rows = np.concatenate([block.rows(x, at_start=self._at_start) for block in self.blocks])
            self._at_start = False
            return self.signs[:, None] * rows[self.sources]
        values = self._start_values or [
            block.values(x) if request == ALL_VALUES or block.jacobian is None else np.zeros(block.size or 0)
            for block in self.blocks
        ]
        self._start_values = None
        return self.signs * (np.concatenate(values)[self.sources] - self.offsets)
