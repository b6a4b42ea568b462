"""Controls as piecewise polynomials, each given by its values at the Gauss-Lobatto points of an interval.

The coefficients of all controls form one array (intervals, width), in which control k has degree[k] + 1 adjacent
columns. A continuous control repeats the last value of one interval as the first of the next.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@cache
def nodes(degree: int) -> Array:
    """The degree + 1 points in [0, 1] at which the coefficients are the values; for a constant, the middle."""
    if degree == 0:
        points = np.array([0.5])
    else:
        inner = np.sort(np.polynomial.Legendre.basis(degree).deriv().roots().real)
        points = np.concatenate(([0.0], 0.5 + 0.25 * (inner - inner[::-1]), [1.0]))
    points.setflags(write=False)
    return points


def weights(degree: int, fractions: Array) -> Array:
    """The Lagrange polynomials at `fractions` of an interval, as (len(fractions), degree + 1)."""
    points = nodes(degree)
    result = np.ones((len(fractions), degree + 1))
    for i in range(degree + 1):
        for other in np.delete(points, i):
            result[:, i] *= (fractions - other) / (points[i] - other)
    return result


def locate(grid: Array, times: Array) -> tuple[NDArray[np.intp], Array]:
    """The interval of each time, and the fraction of it that has passed. A grid point starts the next interval."""
    last = max(np.searchsorted(grid, grid[-1], side="left") - 1, 0)
    index = np.clip(np.searchsorted(grid, times, side="right") - 1, 0, last)
    lengths = grid[index + 1] - grid[index]
    return index, np.clip((times - grid[index]) / np.where(lengths > 0, lengths, 1.0), 0.0, 1.0)


def evaluate_within(degrees: Sequence[int], coefficients: Array, index: NDArray[np.intp], fractions: Array) -> Array:
    """The controls at `fractions` of the intervals `index`, as (len(index), controls)."""
    values = np.empty((len(index), len(degrees)))
    column = 0
    for k, degree in enumerate(degrees):
        values[:, k] = np.sum(weights(degree, fractions) * coefficients[index, column : column + degree + 1], axis=1)
        column += degree + 1
    return values


def evaluate(degrees: Sequence[int], grid: Array, coefficients: Array, times: Array) -> Array:
    """The controls at `times`, as (len(times), controls)."""
    return evaluate_within(degrees, coefficients, *locate(grid, times))


def nearest(points: Array, times: Array) -> Array:
    """For each time, the nearest of the ascending `points`."""
    return points[np.searchsorted((points[1:] + points[:-1]) / 2, times)]
