"""`ddassl`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dynowrap import _core
from dynowrap._base import checks
from dynowrap._base.basis import Array
from dynowrap.legacy._classic import arguments
from dynowrap.legacy._classic.routines import DasslRoutines

_REAL_SLOTS, _INTEGER_SLOTS, _SWITCHES = 40, 20, 11


def ddassl(
    res: Callable[..., Any],
    neq: int,
    t: Any,
    y: ArrayLike,
    yprime: ArrayLike,
    tout: float,
    info: Any,
    rtol: ArrayLike,
    atol: ArrayLike,
    idid: Any,
    rwork: Array,
    lrw: int,
    iwork: Any,
    liw: int,
    rpar: Any = None,
    ipar: Any = None,
    jac: Callable[..., Any] | None = None,
) -> OptimizeResult:
    """One call of DDASSL. The arguments, slots and codes are those of the Fortran routine; INFO(1) is ``info[0]``.

    Parameters
    ----------
    res, jac : callable
        ``res(t, y, yprime, delta, ires, rpar, ipar)`` and ``jac(t, y, yprime, pd, cj, rpar, ipar)``. Each fills `delta`
        or `pd`, or returns it. `res` may set ``ires[0]``.
    t, y, yprime, rtol, atol, idid
        Written to if they are lists or arrays, and returned in any case.
    info, rwork, iwork : ndarray
        Of integers, float64 and integers. They hold the whole problem between calls, and may be copied.
    rpar, ipar
        Any objects; they pass to `res` and `jac`.

    Returns
    -------
    OptimizeResult
        `t`, `y`, `yprime`, `rtol`, `atol`, `idid`, `success` and `message`.
    """
    res = checks.function(res, "res", ("t", "y", "yprime", "delta", "ires", "rpar", "ipar"))
    neq, lrw, liw = arguments.integer(neq, "neq"), arguments.integer(lrw, "lrw"), arguments.integer(liw, "liw")
    switches = arguments.integers(info, "info", _SWITCHES)
    if switches[0] == -1:
        raise ValueError("`info[0]` is still -1. After a failure, set it to 1 to go on, or to 0 to start anew.")
    tolerances = neq if switches[1] == 1 else 1
    vectors = dict(y=(y, neq), yprime=(yprime, neq), rtol=(rtol, tolerances), atol=(atol, tolerances))
    copies = {name: arguments.changing_reals(vector, name, least) for name, (vector, least) in vectors.items()}
    work, routines = arguments.work_array(rwork, "rwork", lrw, _REAL_SLOTS), DasslRoutines(res, jac, neq, rpar, ipar)
    with arguments.integer_work(iwork, "iwork", liw, _INTEGER_SLOTS) as slots:
        reached, code = _core.classic_ddassl(
            id(routines), neq, arguments.real(t, "t"), tout=arguments.real(tout, "tout"), info=switches, rwork=work,
            lrw=lrw, iwork=slots, liw=liw, **copies,
        )  # fmt: skip
    for argument, value in ((t, reached), (info, switches), (idid, code)):
        arguments.give_back(argument, value)
    result = OptimizeResult(t=reached, idid=code, success=code > 0, message=routines.message or "Done.")
    for name, (vector, _) in vectors.items():
        arguments.give_back(vector, copies[name])
        result[name] = copies[name] if np.ndim(vector) or name in ("y", "yprime") else copies[name].item()
    return result
