"""The results of many starts, and the distinct optima among them."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dynowrap._results import Solution

_SAME_COST = 1e-4
_SAME_PLACE = 0.05
_MOST_SHOWN = 10


class Optimum(NamedTuple):
    cost: float
    starts: int  # How many reached it.
    result: Any  # The best of them.


class Results(list[Any]):
    """A list of results, best first, with failures last.

    Attributes
    ----------
    optima : list
        The distinct optima, best first. Each has `cost`, `starts` (how many reached it) and `result`.
    """

    data_size = 0.0  # The norm of a fit's weighted data; costs far below its square are all as good as zero.

    @cached_property
    def optima(self) -> list[Optimum]:
        found: list[Optimum] = []
        for result in self:
            if not result.success:
                continue
            same = _same_solution if isinstance(result, Solution) else partial(_same_fit, self.data_size)
            at = next((i for i, optimum in enumerate(found) if same(optimum.result, result)), None)
            if at is None:
                found.append(Optimum(result.cost, 1, result))
            else:
                found[at] = found[at]._replace(starts=found[at].starts + 1)
        return found

    def __repr__(self) -> str:
        failures = sum(not result.success for result in self)
        kinds = f"{len(self.optima)} distinct optim{'um' if len(self.optima) == 1 else 'a'}"
        lines = [f"{len(self)} starts: {kinds}, {failures} failed"]
        lines += [f"  cost {optimum.cost:.8g} from {optimum.starts}" for optimum in self.optima[:_MOST_SHOWN]]
        return "\n".join(lines + ["  ..."] * (len(self.optima) > _MOST_SHOWN))


def _same_solution(a: Solution, b: Solution) -> bool:
    """Costs alone do not tell: mirrored optima share one, and a boundary value problem has none."""
    if abs(a.cost - b.cost) > _SAME_COST * max(abs(a.cost), abs(b.cost)) + 1e-7:
        return False
    first, second = (np.column_stack((s.x, s.t - s.t[0], np.tile(s.p, (len(s.t), 1)))) for s in (a, b))
    sizes = np.maximum(np.abs(first), np.abs(second)).max(axis=0)
    return bool((np.abs(first - second) <= _SAME_PLACE * sizes + 1e-4 * min(sizes.max(), 1.0)).all())


def _same_fit(data_size: float, a: Any, b: Any) -> bool:
    if abs(a.cost - b.cost) > _SAME_COST * max(a.cost, b.cost) + (1e-6 * data_size) ** 2:
        return False
    allowed = np.fmax(np.fmax(a.stderr, b.stderr) / 2, 1e-3 * np.abs(a.values))
    return bool((np.abs(a.values - b.values) <= allowed + 1e-8 * np.abs(a.values).max()).all())
