"""Bessel and gamma functions of a symbol, under the names of SciPy's ufuncs."""

from collections.abc import Callable
from functools import partial
from typing import Any

from dynowrap._trace.record import Family, Op
from dynowrap._trace.symbol import apply, is_live
from dynowrap._trace.tape import Untraceable

MAX_ORDER = 20  # The power series of I is summed up to the square of the order, and must not overflow.
_BESSEL = {"j{}": Family.BESSEL_J, "y{}": Family.BESSEL_Y, "i{}": Family.BESSEL_I, "k{}": Family.BESSEL_K}
_BESSEL |= {"i{}e": Family.SCALED_I, "k{}e": Family.SCALED_K}


def _of_order(family: Family, order: Any, x: Any) -> Any:
    if is_live(order) or order % 1 or abs(order) > MAX_ORDER:
        raise Untraceable(f"a Bessel function is traced for a constant whole order up to {MAX_ORDER}")
    return apply(Op.SPECIAL, x, float(order), float(family))


SPECIAL: dict[str, Callable[..., Any]] = {
    **{name.format(n): partial(_of_order, family, n) for name, family in _BESSEL.items() for n in (0, 1)},
    **{name.format("v"): partial(_of_order, family) for name, family in _BESSEL.items()},
    "yn": partial(_of_order, Family.BESSEL_Y),
    "kn": partial(_of_order, Family.BESSEL_K),
    "gamma": partial(_of_order, Family.GAMMA, 0),
    "gammaln": partial(_of_order, Family.POLYGAMMA, -1),
    "psi": partial(_of_order, Family.POLYGAMMA, 0),
}
