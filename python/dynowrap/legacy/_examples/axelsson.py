"""Tuning the gain of a motor, from Axelsson (1987)."""

from collections.abc import Iterator

import numpy as np

from dynowrap.legacy._examples.check import Check, Publication
from dynowrap.legacy._search import search

_TIMES = np.linspace(0, 20, 40_001)


def motor_loss(gain: float) -> float:
    """The integral of t |k e| for e'' + e' + k e = 0, e(0) = 1, e'(0) = 0, which is solved in closed form."""
    root = np.emath.sqrt(gain - 0.25) * _TIMES
    error = np.exp(-_TIMES / 2) * (np.cos(root) + _TIMES / 2 * np.sinc(root / np.pi)).real
    return float(np.trapezoid(_TIMES * np.abs(gain * error), _TIMES))


def checks() -> Iterator[Check]:
    data = Publication("axelsson")
    yield data.check("motor", "loss at k = 0.25, 0.5, 1, 2", [motor_loss(k) for k in (0.25, 0.5, 1, 2)])
    for lower, upper in ((0, 1), (0, 2), (-1, 1), (-1, 2), (0.1, 1)):
        result = search(motor_loss, (lower, upper), xatol=1e-5)
        yield data.check("motor", f"k, loss from [{lower}, {upper}]", [result.x, result.fun], success=result.success)
    for name, result in (
        ("Fibonacci", search(motor_loss, (0, 1), evaluations=10)),
        ("from 0.61803", search(motor_loss, (0, 1), evaluations=10, first=0.61803)),
    ):
        yield data.check("10 tests", f"{name}: interval, k", [*result.interval, result.x], success=result.success)
