"""The options of an integration, checked as SciPy's own methods check them."""

import math
import reprlib
import warnings
from dataclasses import dataclass
from enum import IntEnum
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynowrap._base.arrays import real_array
from dynowrap._trace.model import Vector

_TIGHTEST_RTOL = 100 * float(np.finfo(np.float64).eps)


class Method(IntEnum):
    """The numbers of fortran/integrate/steppers/integrators.f90."""

    AUTOMATIC = 0
    VODE = 1
    ADAMS = 2
    BDF = 3
    DDASSL = 4
    RUNGE_KUTTA = 5


@dataclass(frozen=True)
class Control:
    """What governs the step size. A `first_step` of 0 is chosen by the stepper."""

    rtol: float
    atol: Vector
    first_step: float
    max_step: float


def step_control(
    n: int, t0: float, t_bound: float, rtol: ArrayLike, atol: ArrayLike, first_step: float | None, max_step: float
) -> Control:
    if not math.isfinite(t0) or math.isnan(t_bound):
        raise ValueError(f"`t_span` must start at a finite time and end at a number; got ({t0}, {t_bound}).")
    relative = float(np.min(_tolerance(rtol, "rtol", n), initial=1.0))
    if relative < _TIGHTEST_RTOL:
        warnings.warn(f"`rtol` is too small; using {_TIGHTEST_RTOL:.3g} instead of {relative:g}.", stacklevel=4)
    if first_step is not None and _positive(first_step, "first_step") > abs(t_bound - t0):
        raise ValueError(f"`first_step` exceeds bounds: {first_step} is longer than ({t0}, {t_bound}).")
    return Control(
        max(relative, _TIGHTEST_RTOL), _tolerance(atol, "atol", n), first_step or 0.0, _positive(max_step, "max_step")
    )


def order_limit(max_order: int | None, highest: int) -> int:
    if max_order is None:
        return highest
    if not isinstance(max_order, Integral) or not 1 <= max_order <= highest:
        raise ValueError(f"`max_order` must be an integer from 1 to {highest}; got {max_order!r}.")
    return int(max_order)


def warn_extraneous(options: dict[str, Any]) -> None:
    if options:
        names = ", ".join(f"`{name}`" for name in options)
        warnings.warn(f"The following arguments have no effect for a chosen solver: {names}.", stacklevel=4)


def _tolerance(value: ArrayLike, name: str, n: int) -> Vector:
    array = real_array(value, name)
    if array.shape not in ((), (n,)):
        raise ValueError(f"`{name}` has wrong shape: it must be a number or have shape ({n},); got {array.shape}.")
    if not np.all(array >= 0):
        raise ValueError(f"`{name}` must be positive or zero; got {reprlib.repr(value)}.")
    return np.full(n, array)


def _positive(value: float, name: str) -> float:
    if not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number; got {value!r}.")
    if not value > 0:
        raise ValueError(f"`{name}` must be positive; got {value}.")
    return float(value)
