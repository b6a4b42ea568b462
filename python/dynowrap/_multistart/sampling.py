"""Starting values spread over the bounds."""

import math

import numpy as np

from dynowrap._base.basis import Array

_MOST_SOBOL_DIMENSIONS = 1000


def unit_points(count: int, dimensions: int, seed: int | None) -> Array:
    """Scrambled Sobol points in the unit cube. More points only add to those before."""
    from scipy.stats.qmc import Sobol

    generator = np.random.default_rng(seed)
    even = min(dimensions, _MOST_SOBOL_DIMENSIONS)
    points = Sobol(max(even, 1), seed=generator).random_base2((count - 1).bit_length())[:count, :even]
    return np.hstack((points, generator.random((count, dimensions - even))))


def spread(shares: Array, guess: float, lower: float, upper: float, log: bool, decades: float) -> Array:
    """Map [0, 1] onto the bounds. Where one is missing, the guess and `decades` set the range."""
    if log:
        low, high = lower or guess / 10**decades, upper if upper < math.inf else guess * 10**decades
        values = np.exp(math.log(low) + shares * (math.log(high) - math.log(low)))
    elif math.isfinite(upper - lower):
        values = lower + shares * (upper - lower)
    elif math.isfinite(lower) == math.isfinite(upper):
        values = guess + (4 * shares - 2) * (abs(guess) or 1.0)
    else:
        bound, side = (lower, 1) if math.isfinite(lower) else (upper, -1)
        values = bound + side * (abs(guess - bound) or 1.0) * 10 ** (decades * (2 * shares - 1))
    return np.clip(values, lower, upper)
