"""`slsqp`, by reverse communication."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dynowrap import _core
from dynowrap._base.basis import Array
from dynowrap.legacy._classic import arguments

_MODES = {
    -1: "Evaluate `g` and `a` at `x`, and call again.",
    0: "Converged.",
    1: "Evaluate `f` and `c` at `x`, and call again.",
    2: "The sizes are illegal, as with more equalities than unknowns, or `w` holds no solve to go on with.",
    3: "The problem is too large for a dense SQP.",
    4: "The constraints or the bounds are incompatible.",
    6: "The equalities are incompatible, and their gradients depend on one another.",
    8: "No step improves this point. Check the gradients, and that all values are finite.",
    9: "The iteration limit was reached.",
}


def slsqp(
    m: int,
    meq: int,
    la: int,
    n: int,
    x: ArrayLike,
    xl: ArrayLike,
    xu: ArrayLike,
    f: Any,
    c: ArrayLike,
    g: ArrayLike,
    a: ArrayLike,
    acc: Any,
    iter: Any,
    mode: Any,
    w: Array,
    l_w: int,
    jw: Any,
    l_jw: int,
) -> OptimizeResult:
    """One call of Kraft's SLSQP. Evaluate at the start, pass `mode` 0, and call again while it returns as 1 or -1.

    Parameters
    ----------
    x, f, c, acc, iter, mode
        Written to if they are lists or arrays, and returned in any case.
    g, a : array_like, shapes (n + 1,) and (la, n + 1)
        The gradients of `f` and of each constraint. The last entry and the last column may be left out.
    w : ndarray
        Of float64. It holds the whole solve between calls, so solves with their own may alternate or nest.

    Returns
    -------
    OptimizeResult
        `x`, `f`, `c`, `acc`, `iter`, `mode`, `success` and `message`.
    """
    switches = dict(m=m, meq=meq, la=la, n=n, iter=iter, mode=mode, l_w=l_w, l_jw=l_jw)
    given: dict[str, Any] = {name: arguments.integer(value, name) for name, value in switches.items()}
    m, la, n = given["m"], given["la"], given["n"]
    if m > 0 and np.ndim(a) > 1 and np.shape(a)[0] != la:
        raise ValueError(f"`a` must have `la` = {la} rows; got shape {np.shape(a)}.")
    arguments.integers(jw, "jw", given["l_jw"])
    point, constraints = arguments.changing_reals(x, "x", n), arguments.changing_reals(c, "c", m)
    given |= {name: arguments.reals(vector, name, n) for name, vector in dict(xl=xl, xu=xu, g=g).items()}
    cost, accuracy, iterations, code = _core.classic_slsqp(
        x=point, f=arguments.real(f, "f"), c=constraints, a=arguments.reals(a, "a", la * n if m > 0 else 0),
        acc=arguments.real(acc, "acc"), w=arguments.work_array(w, "w", given["l_w"]), **given,
    )  # fmt: skip
    for argument, value in ((x, point), (f, cost), (c, constraints), (acc, accuracy), (iter, iterations), (mode, code)):
        arguments.give_back(argument, value)
    message = _MODES.get(code, "`w` or `jw` is too short; `mode` is 1000 times the least `l_w`, plus the least `l_jw`.")
    return OptimizeResult(
        x=point, f=cost, c=constraints[:m], acc=accuracy, iter=iterations, mode=code, success=code == 0, message=message
    )
