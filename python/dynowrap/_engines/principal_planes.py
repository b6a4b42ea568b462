"""One run of the method of seeking principal planes, as `legacy` and the engine share it."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dynowrap import _core
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._trace.function import Function
from dynowrap._trace.model import Model, Vector

MAX_UNKNOWNS = 1000  # Ctrl-C cannot interrupt an eigenvalue decomposition, whose time grows with the cube.
MAX_SENSITIVITIES = 5_000_000


class Settings(NamedTuple):
    """The fields of `seek_settings_t`, in its order."""

    gradient_tolerance: float = 1e-8
    estimate: float = 0.0
    noise: float = 8 * sys.float_info.epsilon
    max_iterations: int = 1000
    max_values: int = 2**31 - 2
    joint: bool = False
    closing_hessian: bool = True
    distrust: bool = False


class Run(NamedTuple):
    value: float
    gradient: Vector
    eigenvalues: Vector
    status: Status
    iterations: int
    values: int
    gradients: int
    hessians: int


def run(
    entry: Callable[..., Any], objective: tuple[Any, ...], x: Vector, ranges: Vector, settings: Settings, watch: Watch
) -> tuple[Run, list[Any]]:
    """Call an entry point, whose first arguments are `objective`; also return any results of its own.

    `x` is changed in place, so that the watch's observer can read it. `ranges` has a row of lower bound, upper bound
    and typical size for each unknown.
    """
    figures, tally, *more = entry(*objective, x, ranges, settings[:3], settings[3:], *watch.arguments())
    status, *counts = tally.tolist()
    if status == Status.TOO_LARGE:
        raise MemoryError(f"There is not enough memory for the second derivatives by {len(x)} unknowns.")
    gradient, eigenvalues = np.split(figures[1:], 2)
    return Run(float(figures[0]), gradient, eigenvalues, Status(status), *counts), more


def default_iterations(unknowns: int) -> int:
    return max(1000, 50 * unknowns)


def sensitivities(states: int, unknowns: int) -> int:
    """How many equations a Hessian takes."""
    return states * (unknowns + 1) * (unknowns + 2) // 2


def ranged(model: Model, ranges: Vector) -> Model:
    """The model, with its difference steps sized by `ranges` and kept within them."""
    _core.seek_set_ranges(model.handle, ranges)
    return model


def input_ranges(point: Vector, lower: Vector, upper: Vector, function: Function | None) -> Vector:
    """Bounds, and typical sizes: 1, but for a small input whose own size matters to a function that is differenced."""
    typical = np.ones(len(point))
    small = np.flatnonzero((point != 0) & (np.abs(point) < 1e-2))
    if function is not None and function.record is None and len(small):
        call = function.callback()
        values = call(0, point.copy())
        for j in small:
            moved = point.copy()
            moved[j] *= 1.01 if lower[j] <= 1.01 * point[j] <= upper[j] else 0.99
            with np.errstate(all="ignore"):
                if (np.abs(call(0, moved.clip(lower, upper)) - values) > 1e-4 * np.abs(values)).any():
                    typical[j] = abs(point[j])
    return np.column_stack([lower, upper, typical])
