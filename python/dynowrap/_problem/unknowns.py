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


class State(checks.Frozen):
    """An entry of `x0` with bounds, a final value or a guess of its course.

    Parameters
    ----------
    start : float or Free
        The initial value.
    lower, upper : float, optional
        Bounds, which hold at every instant. Multiple shooting also keeps them at every node while it iterates.
    end : float, optional
        The value that the state must have at the final time.
    guess : float, sequence of float or callable, optional
        One value, values spread evenly over the horizon, or a function of t. By default the state is simulated.
    """

    start: float | Free
    lower: float
    upper: float
    end: float | None
    guess: ControlGuess | None

    def __init__(
        self,
        start: float | Free,
        lower: float = -math.inf,
        upper: float = math.inf,
        *,
        end: float | None = None,
        guess: ArrayLike | Callable[[float], Any] | None = None,
    ) -> None:
        lower, upper = checks.bounds(lower, upper, "a State")
        start = start if isinstance(start, Free) else checks.finite(start, "start")
        end = None if end is None else checks.finite(end, "end")
        for name, value in ("start", start), ("end", end):
            low, high = (value.lower, value.upper) if isinstance(value, Free) else (value, value)
            if low is not None and high is not None and (low > upper or high < lower):
                raise ValueError(f"The `{name}` of a State, {value}, lies outside its bounds, {lower} to {upper}.")
        course = None if guess is None else control_guess(guess, "guess")
        if course == ():
            raise ValueError("The `guess` of a State is empty; give at least one value, or leave it out.")
        vars(self).update(start=start, lower=lower, upper=upper, end=end, guess=course)


def start_of(entry: float | Free | State) -> float | Free:
    """The initial value of an entry of `x0`, within the state's own bounds."""
    if not isinstance(entry, State):
        return entry
    start = entry.start
    if not isinstance(start, Free):
        return start
    return Free(start.guess, max(start.lower, entry.lower), min(start.upper, entry.upper), log=start.log)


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
