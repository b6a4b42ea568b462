"""What the solver may choose."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynowrap._base import checks, labels
from dynowrap._base.limits import MAX_DEGREE

ControlGuess = float | tuple[float, ...] | Callable[[float], Any]


class Free(checks.Frozen):
    """An unknown number. A plain number in the same place is fixed.

    Parameters
    ----------
    guess : float
        Where the search starts; it is moved within the bounds.
    lower, upper : float, optional
        Bounds. Equal bounds fix the value.
    log : bool, default False
        The value is positive and its order of magnitude is in doubt, so fits and `multistart` work on its logarithm.
    """

    guess: float
    lower: float
    upper: float
    log: bool

    def __init__(self, guess: float, lower: float = -math.inf, upper: float = math.inf, *, log: bool = False) -> None:
        guess = checks.finite(guess, "guess")
        lower, upper = checks.bounds(lower, upper, "a Free")
        log = checks.flag(log, "log")
        if log and (guess <= 0 or upper <= 0):
            raise ValueError(f"A Free with log=True must be positive; got guess={guess}, upper={upper}.")
        vars(self).update(guess=guess, lower=lower, upper=upper, log=log)


class Control(checks.Frozen):
    """An input that the solver chooses as a function of time.

    Parameters
    ----------
    guess : float, sequence of float or callable, default 0
        One value, one value per interval, or a function of t. It is moved within the bounds.
    lower, upper : float, optional
        Bounds, which hold at every instant.
    degree : int, default 0
        Degree of the polynomial on each interval.
    continuous : bool, default False
        Join the polynomials at the grid points. This raises degree 0 to 1, since joined constants could never move.
    rate : float or (float, float), optional
        Bounds on du/dt; one number r means (-r, r). With degree 0 they bound each step in u, divided by the length
        of the interval before it.
    """

    guess: ControlGuess
    lower: float
    upper: float
    degree: int
    continuous: bool
    rate: tuple[float, float] | None

    def __init__(
        self,
        guess: ArrayLike | Callable[[float], Any] = 0.0,
        lower: float = -math.inf,
        upper: float = math.inf,
        *,
        degree: int = 0,
        continuous: bool = False,
        rate: float | tuple[float, float] | None = None,
    ) -> None:
        lower, upper = checks.bounds(lower, upper, "a Control")
        continuous = checks.flag(continuous, "continuous")
        degree = max(checks.count(degree, "degree"), int(continuous))
        if degree > MAX_DEGREE:
            raise ValueError(f"`degree` {degree} is past the limit of {MAX_DEGREE}; use more intervals instead.")
        vars(self).update(
            guess=control_guess(guess, "guess"),
            lower=lower,
            upper=upper,
            degree=degree,
            continuous=continuous,
            rate=None if rate is None else _rate(rate),
        )


def control_guess(guess: Any, name: str) -> ControlGuess:
    if callable(guess):
        return guess
    if isinstance(guess, np.ndarray) and guess.shape[1:] == (1,):  # As `Solution.u` is for one control.
        guess = guess[:, 0]
    if checks.is_sequence(guess):
        return tuple(checks.finite(value, f"{name}[{i}]") for i, value in enumerate(labels.in_order(guess, name)))
    return checks.finite(guess, name)


def _rate(rate: Any) -> tuple[float, float]:
    if checks.is_sequence(rate):
        pair = tuple(labels.without_names(rate, "rate"))
        if len(pair) != 2:
            raise ValueError(f"`rate` must be a number or a pair (lower, upper); got {checks.show(rate)}.")
        return checks.bounds(pair[0], pair[1], "`rate`")
    limit = checks.real(rate, "rate")
    if limit < 0:
        raise ValueError(f"`rate` must not be negative; got {limit}. For unequal bounds pass (lower, upper).")
    return -limit, limit
