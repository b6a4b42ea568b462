"""One call of the Fortran convention, and the result read from its workspace."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

from dynowrap import _core
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._trace.model import Model, Vector
from dynowrap.legacy._dyno.arguments import LARGEST
from dynowrap.legacy._dyno.routines import Routines

SIZES, CHECK, SIMULATE, OPTIMISE = -3, -2, -1, 0
_COUNTERS, _STARTS = 30, slice(50, 58)  # Places in iw; see fortran/legacy/guide/workspace.f90.


def admit(
    routines: Routines, task: int, info: list[int], rw: Vector, room: tuple[int, int, int] = (LARGEST,) * 3
) -> list[int]:
    """The nrw, niw and nlw that are needed; raises if the sizes or the options are refused."""
    *needed, ifail = _core.guide_admit(id(routines), task, *routines.sizes, info, rw, *room)
    if ifail:
        raise ValueError(routines.message)
    return needed


@dataclass(frozen=True)
class Call:
    routines: Routines
    ista: NDArray[np.int32]
    guess: Vector
    lower: Vector
    upper: Vector
    rw: Vector
    watch: Watch

    def within_bounds(self, optimised: int) -> "Call":
        """The same call from the point at which an optimisation starts. Fortran reports bounds that are wrong."""
        _, ncont, npar, ntime, _, _ = self.routines.sizes
        varies = np.repeat([optimised & kind > 0 for kind in (1, 2, 4)], [ntime, ncont * ntime, npar])
        moved = np.clip(self.guess, self.lower, self.upper)
        usable = varies & (self.lower <= self.upper) & np.isfinite(self.guess) & np.isfinite(moved)
        return replace(self, guess=np.where(usable, moved, self.guess))

    def run(self, task: int, info: list[int], tapes: Sequence[Model | None] = ()) -> OptimizeResult:
        routines, sizes = self.routines, self.routines.sizes
        nrw, niw, nlw = admit(routines, task, info, self.rw)
        rw, iw, lw = np.zeros(nrw), np.zeros(niw, np.int32), np.zeros(nlw, np.int32)
        rw[:5] = self.rw
        unknowns = self.guess.copy()
        result = OptimizeResult(ifail=0, success=True, message=f"The workspace needs {nrw=}, {niw=}, {nlw=}.")
        result.update(fun=np.nan, nit=0, J=np.full(sizes.ncst + 1, np.nan))
        if task != SIZES:
            handles = [tape.handle if tape else 0 for tape in tapes or [None] * (3 + sizes.ntime)]
            with np.errstate(all="ignore"):
                ifail = _core.guide_run(
                    id(routines), *self.watch.arguments()[1:], task, *sizes, info, routines.costi is not None,
                    np.array(handles, np.int64), self.ista, unknowns, self.lower, self.upper, rw, iw, lw,
                )  # fmt: skip
            if ifail == Status.BAD_ARGUMENT:
                raise ValueError(routines.message)
            values, multipliers, xi, gradient = (part.copy() for part in np.split(rw, iw[_STARTS] - 1)[4:8])
            result.update(ifail=ifail, success=ifail == 0, message=routines.message, fun=values.item(0), J=values)
            result.update(nit=int(iw[_COUNTERS]), multipliers=multipliers, xi=xi.reshape(-1, sizes.nsta).T)
            if task == CHECK:
                result.gradient = gradient.reshape(sizes.ncst + 1, -1)
            # An error that ended the solve, or left no trajectory to return, did not come from a mere trial point.
            fatal = ifail == Status.NOT_FINITE or (np.isnan(xi).any() and ifail != Status.TIME_LIMIT)
            if routines.domain_error and fatal:
                raise routines.domain_error
        result.t, result.u, result.p = sizes.split(unknowns)
        result.update(rw=rw, iw=iw, lw=lw.astype(bool), nrw=nrw, niw=niw, nlw=nlw)
        return result
