"""Whether a minimum looks like the one that was wanted."""

import math

import numpy as np

from dynowrap._fit.objective import Linearisation, Recipe
from dynowrap._fit.study import Study
from dynowrap._model import Vector


def unexplained_share(study: Study, residuals: Vector, recipe: Recipe) -> float:
    """The cost, as a share of what a constant for each column would leave."""
    spread = 0.0
    for run in study.runs:
        squares = np.square(run.weights)
        means = (squares * run.measured).sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-300)
        spread += recipe.losses(((run.measured - means) * run.weights).ravel())[0].sum()
    return float(recipe.losses(residuals)[0].sum() / max(spread, (1e-3 * study.signal) ** 2 * (not spread), 1e-300))


def is_within_noise(study: Study, residuals: Vector) -> bool:
    """Whether the user's standard deviations account for the residuals, and are not far too large to tell."""
    return study.has_sigma and 0.5 <= residuals @ residuals / study.count <= 1 + 3 * math.sqrt(2 / study.count)


def looks_wrong(study: Study, local: Linearisation, recipe: Recipe) -> bool:
    """A false minimum leaves much of the data unexplained, or leaves residuals that follow a curve."""
    if local.status:
        return True
    share = unexplained_share(study, local.residuals, recipe)
    if share < 1e-9 or (share < 0.9 and is_within_noise(study, local.residuals)):
        return False
    return share > 0.2 or _serial_correlation(study, local) > max(0.2, min(2 / math.sqrt(study.count), 0.3))


def _serial_correlation(study: Study, local: Linearisation) -> float:
    together = alone = 0.0
    for run, sweep in zip(study.runs, local.sweeps, strict=True):
        for column in np.flatnonzero(run.weights.any(axis=0)):
            used = run.weights[:, column] != 0
            series = (sweep.samples[used, 0, column] - run.measured[used, column]) * run.weights[used, column]
            together += series[1:] @ series[:-1]
            alone += series @ series
    return together / alone
