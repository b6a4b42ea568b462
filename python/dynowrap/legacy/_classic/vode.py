"""`dvode` and `dvindy`."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dynowrap import _core
from dynowrap._base import checks
from dynowrap._base.basis import Array
from dynowrap.legacy._classic import arguments
from dynowrap.legacy._classic.routines import Listener, VodeRoutines

_REAL_SLOTS, _INTEGER_SLOTS = 20, 30
_LAST_ORDER = 13  # IWORK(14)
_ILLEGAL_INPUT = -3


class _Memory:
    """What the work arrays leave no room for. It belongs to one `rwork`, and lasts as long."""

    def __init__(self) -> None:
        self.words = np.zeros(_core.classic_dvode_sizes(), np.intc)
        self.neq = self.order = 0


_MEMORIES: dict[int, _Memory] = {}  # By the address of YH, which `dvindy` is given too.


def _memory_of(rwork: Array) -> _Memory:
    address = rwork.ctypes.data + _REAL_SLOTS * rwork.itemsize
    if address not in _MEMORIES:
        _MEMORIES[address] = _Memory()
        weakref.finalize(rwork.base if isinstance(rwork.base, np.ndarray) else rwork, _MEMORIES.pop, address, None)
    return _MEMORIES[address]


def dvode(
    f: Callable[..., Any],
    neq: int,
    y: ArrayLike,
    t: Any,
    tout: float,
    itol: int,
    rtol: ArrayLike,
    atol: ArrayLike,
    itask: int,
    istate: Any,
    iopt: int,
    rwork: Array,
    lrw: int,
    iwork: Any,
    liw: int,
    jac: Callable[..., Any] | None,
    mf: int,
    rpar: Any = None,
    ipar: Any = None,
) -> OptimizeResult:
    """One call of DVODE. The arguments, slots and codes are those of the Fortran routine; RWORK(1) is ``rwork[0]``.

    Parameters
    ----------
    f, jac : callable
        ``f(neq, t, y, ydot, rpar, ipar)`` and ``jac(neq, t, y, ml, mu, pd, nrowpd, rpar, ipar)``. Each fills `ydot` or
        `pd`, or returns it. `jac` may be None where `mf` does not call for it.
    y, t, istate
        Written to if they are lists or arrays, and returned in any case.
    rwork, iwork : ndarray
        Of float64 and of integers. They hold the problem between calls, so problems with their own may alternate.
    rpar, ipar
        Any objects; they pass to `f` and `jac`.

    Returns
    -------
    OptimizeResult
        `y`, `t`, `istate`, `success` and `message`.
    """
    f = checks.function(f, "f", ("neq", "t", "y", "ydot", "rpar", "ipar"))
    switches = dict(neq=neq, itol=itol, itask=itask, istate=istate, iopt=iopt, lrw=lrw, liw=liw, mf=mf)
    given: dict[str, Any] = {name: arguments.integer(value, name) for name, value in switches.items()}
    if given["istate"] < 0:
        raise ValueError(f"`istate` is still {given['istate']}. After a failure, set it to 1, 2 or 3.")
    neq, itol = given["neq"], given["itol"]
    state, routines = arguments.changing_reals(y, "y", neq), VodeRoutines(f, jac, neq, rpar, ipar)
    given["rtol"] = arguments.reals(rtol, "rtol", neq if itol in (3, 4) else 1)
    given["atol"] = arguments.reals(atol, "atol", neq if itol in (2, 4) else 1)
    given["t"], given["tout"] = arguments.real(t, "t"), arguments.real(tout, "tout")
    work = arguments.work_array(rwork, "rwork", given["lrw"], _REAL_SLOTS)
    memory = _memory_of(work)
    with arguments.integer_work(iwork, "iwork", given["liw"], _INTEGER_SLOTS) as slots:
        reached, code = _core.classic_dvode(id(routines), memory.words, y=state, rwork=work, iwork=slots, **given)
    if code != _ILLEGAL_INPUT:
        memory.neq, memory.order = neq, int(slots[_LAST_ORDER])
    for argument, value in ((y, state), (t, reached), (istate, code)):
        arguments.give_back(argument, value)
    return OptimizeResult(y=state, t=reached, istate=code, success=code > 0, message=routines.message or "Done.")


def dvindy(t: float, k: int, yh: Array, nyh: int, dky: ArrayLike | None = None) -> OptimizeResult:
    """Derivative `k` of the solution at a time within DVODE's last step. `yh` is ``rwork[20:]``.

    Returns
    -------
    OptimizeResult
        `dky`, which is also written to the argument if there is one, `iflag`, `success` and `message`.
    """
    memory = _MEMORIES.get(yh.ctypes.data) if isinstance(yh, np.ndarray) else None
    if memory is None:
        raise ValueError("`yh` must be `rwork[20:]`, a view of the array that `dvode` was given.")
    nyh = checks.count(arguments.integer(nyh, "nyh"), "nyh", memory.neq)
    yh = arguments.work_array(yh, "yh", nyh * memory.order + memory.neq)
    values = arguments.changing_reals(np.full(memory.neq, np.nan) if dky is None else dky, "dky", memory.neq)
    listener, time = Listener(), arguments.real(t, "t")
    iflag = _core.classic_dvindy(id(listener), memory.words, time, arguments.integer(k, "k"), yh, nyh, values)
    arguments.give_back(dky, values)
    return OptimizeResult(dky=values, iflag=iflag, success=iflag == 0, message=listener.message or "Done.")
