"""The discrete velocity direction problem, Bryson's example 2.2.1."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynowrap.legacy._dop0 import dop0
from dynowrap.legacy._examples.check import Check, Publication


def glide(i: Any, state: Any, angle: Any, h: float = 0.2) -> list[Any]:
    """Speed and range after one step down a slope of the given angle."""
    speed, reach = state
    return [speed + h * np.sin(angle[0]), reach + h * speed * np.cos(angle[0]) + h**2 * np.sin(2 * angle[0]) / 4]


def checks() -> Iterator[Check]:
    data = Publication("bryson")
    result = dop0(glide, lambda state: state[1], [0, 0], [1, 0.75, 0.5, 0.25, 0], k=-7, tol=5e-5)
    for quantity, computed in {
        "iteration 0: range, change": result.history[:1],
        "range": result.fun,
        "angles": result.u,
        "range by iteration": result.history[:, 0],
        "change by iteration": result.history[:, 1],
        "speeds": result.x[:, 0],
        "positions": result.x[:, 1],
    }.items():
        yield data.check("2.2.1", quantity, computed, success=result.success)
