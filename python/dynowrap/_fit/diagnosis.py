"""Whether a minimum looks like the one that was wanted."""

import math

from dynowrap._fit.objective import Linearisation, Recipe
from dynowrap._fit.study import Study
from dynowrap._trace.model import Vector

POOR_SHARE = 0.2


def unexplained_share(study: Study, residuals: Vector, recipe: Recipe) -> float:
    """The cost, as a share of what a constant for each column would leave."""
    spread = recipe.cost(study.deviations) or (1e-3 * study.signal) ** 2
    return recipe.cost(residuals) / max(spread, 1e-300)


def is_within_noise(study: Study, residuals: Vector) -> bool:
    """Whether the user's standard deviations account for the residuals, and are not far too large to tell."""
    return study.has_sigma and 0.5 <= float(residuals @ residuals) / study.count <= 1 + 3 * math.sqrt(2 / study.count)


def looks_wrong(study: Study, local: Linearisation, recipe: Recipe) -> bool:
    """A false minimum leaves much of the data unexplained, or leaves residuals that follow a curve."""
    if local.status:
        return True
    share = unexplained_share(study, local.residuals, recipe)
    if share < 1e-9 or (share < 0.9 and is_within_noise(study, local.residuals)):
        return False
    return share > POOR_SHARE or _serial_correlation(study, local) > max(0.2, min(2 / math.sqrt(study.count), 0.3))


def _serial_correlation(study: Study, local: Linearisation) -> float:
    together = 0.0
    for run, sweep in zip(study.runs, local.sweeps, strict=True):
        used = run.weights.T != 0
        series, columns = ((sweep.samples[:, 0] - run.measured) * run.weights).T[used], used.nonzero()[0]
        together += (series[1:] * (columns[1:] == columns[:-1])) @ series[:-1]
    return float(together / (local.residuals @ local.residuals))
