"""The bounds and rate limits of polynomial controls, which hold between their nodes too."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from dynowrap._base import basis
from dynowrap._base.basis import Array
from dynowrap._formulation import Controls


class Limit(NamedTuple):
    """A place where a control's bounds or rates are enforced. For degree 0 it is the step after the interval."""

    control: int
    interval: int
    fraction: float
    on_rate: bool


@cache
def _powers(degree: int) -> Array:
    """From the values at the nodes to the coefficients of powers of (fraction - 1/2)."""
    return np.asarray(np.linalg.inv(polynomial.polyvander(basis.nodes(degree) - 0.5, degree)), np.float64)


def slope_weights(degree: int, fractions: Array) -> Array:
    """The derivatives of `basis.weights` by the fraction."""
    return polynomial.polyvander(fractions - 0.5, degree - 1) @ polynomial.polyder(_powers(degree))


def _has_rate(controls: Controls, k: int) -> bool:
    return bool(np.isfinite([controls.rate_lower[k], controls.rate_upper[k]]).any())


def first_limits(controls: Controls, intervals: int) -> Iterator[Limit]:
    """Enough for the rates up to degree 2. Bounds at the nodes are bounds on variables, and need no rows."""
    for k, degree in enumerate(controls.degree):
        if _has_rate(controls, k):
            for interval in range(intervals - (degree == 0)):
                for fraction in basis.nodes(max(degree - 1, 0)).tolist():
                    yield Limit(k, interval, fraction, True)


def broken_limits(controls: Controls, coefficients: Array, lengths: Array) -> Iterator[tuple[Limit, float]]:
    """Each extreme of a control or of its rate that lies outside its limits, and by how much."""
    for k, degree in enumerate(controls.degree):
        values = coefficients[:, controls.offset[k] : controls.offset[k + 1]]
        rates = controls.rate_lower[k], controls.rate_upper[k]
        if degree == 0:
            if _has_rate(controls, k):
                steps = (np.diff(values[:, 0]) / lengths[:-1])[:, None]
                yield from ((Limit(k, j, 0.5, True), by) for j, _, by in _extremes_outside(steps, *rates))
            continue
        powers = values @ _powers(degree).T
        if degree > 1:
            outside = _extremes_outside(powers, controls.lower[k], controls.upper[k])
            yield from ((Limit(k, j, fraction, False), by) for j, fraction, by in outside)
        if _has_rate(controls, k):
            outside = _extremes_outside(polynomial.polyder(powers, axis=1) / lengths[:, None], *rates)
            yield from ((Limit(k, j, fraction, True), by) for j, fraction, by in outside)


def _extremes_outside(powers: Array, lower: float, upper: float) -> Iterator[tuple[int, float, float]]:
    reach = np.abs(powers[:, 1:]) @ 0.5 ** np.arange(1, powers.shape[1])
    for j in np.flatnonzero((powers[:, 0] - reach < lower) | (powers[:, 0] + reach > upper)).tolist():
        slope = polynomial.polyder(powers[j])
        roots = polynomial.polyroots(polynomial.polytrim(slope, 1e-13 * np.abs(slope).max())).real
        places = np.concatenate(([-0.5, 0.5], roots[np.abs(roots) < 0.5]))
        values = polynomial.polyval(places, powers[j])
        for place, by in zip(places.tolist(), np.maximum(lower - values, values - upper).tolist(), strict=True):
            if by > 0:
                yield j, place + 0.5, by
