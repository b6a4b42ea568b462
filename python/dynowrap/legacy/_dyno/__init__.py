"""DYNO with Python callbacks."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dynowrap._base.options import seconds
from dynowrap._base.watch import Watch
from dynowrap.legacy._dyno import arguments
from dynowrap.legacy._dyno.arguments import OPTIMISED, PRINT_LEVEL, SUPPLIED, UNIT, Sizes, bound, whole
from dynowrap.legacy._dyno.call import CHECK, OPTIMISE, SIMULATE, Call, admit
from dynowrap.legacy._dyno.routines import Output, Routine, Routines
from dynowrap.legacy._dyno.tracing import trace


def dyno(
    process: Routine,
    costi: Routine | None,
    costni: Routine | None,
    *,
    nsta: int,
    t: ArrayLike,
    ncst: int = 0,
    ncste: int = 0,
    ista: ArrayLike | None = None,
    u: ArrayLike | None = None,
    ul: ArrayLike | None = None,
    uu: ArrayLike | None = None,
    p: ArrayLike | None = None,
    pl: ArrayLike | None = None,
    pu: ArrayLike | None = None,
    tl: ArrayLike | None = None,
    tu: ArrayLike | None = None,
    info: Sequence[int] | Mapping[int, Any] | None = None,
    rw: ArrayLike | Mapping[int, float] | None = None,
    ifail: int = 0,
    nrw: int | None = None,
    niw: int | None = None,
    nlw: int | None = None,
    compile: bool = True,
    time_limit: float | None = None,
) -> OptimizeResult:
    """Optimise a dynamic system in the conventions of Fikar and Latifi's DYNO.

    Minimises J0 subject to Ji = 0 for the first `ncste` constraints and Ji >= 0 for the others, where each J is a
    term G from `costni` plus the integral of a term F from `costi`. docs/legacy/dyno.md lists flags and options.

    Parameters
    ----------
    process : callable
        ``process(t, x, u, p, flag)`` returns dx/dt (flag 0), x0 (flag -1), or their derivatives.
    costi : callable or None
        ``costi(t, x, u, p, flag, xupt, nti)`` returns every F (flag -1), or the derivatives of one.
    costni : callable or None
        ``costni(ti, xi, ui, p, flag)`` returns every G (flag 0), or their derivatives.
        In all three, None stands for derivatives or integrands that are zero.
    nsta, ncst, ncste : int
        The numbers of states, of constraints, and of equalities among those.
    t : array_like, shape (ntime,)
        The lengths of the intervals.
    ista : array_like, shape (ncst + 1,), optional
        For each J: 0 if it does not depend on the states, 1 (the default) if it does, 3 for a path integral.
    u : array_like, shape (ncont, ntime), optional
        The controls.
    p : array_like, shape (npar,), optional
        The parameters.
    ul, uu, pl, pu, tl, tu : array_like, optional
        Lower and upper bounds: numbers, or arrays shaped like the guess. By default only lengths have one, 0.
    info, rw : sequence or dict, optional
        The guide's sixteen options and five tolerances. A dict is keyed by its numbers, as in ``info={7: 3}``.
    ifail : int, default 0
        0 optimises, -1 simulates, -2 checks the gradients, -3 returns the sizes of the workspace.
    nrw, niw, nlw : int, optional
        Sizes to check against what the workspace needs.
    compile : bool, default True
        Whether info(16) tries to trace the callbacks before it turns to differences.
    time_limit : float, optional
        Seconds after which the best point so far is returned.

    Returns
    -------
    OptimizeResult
        With `success`, `message`, `fun`, `nit`, `ifail`, `t`, `u`, `p`, `J` (the cost, then the constraints), `xi`
        (the states at the end of each interval), `multipliers`, the workspace `rw`, `iw`, `lw` and its sizes `nrw`,
        `niw`, `nlw`; after a gradient check also `gradient`, with a row for each J.
    """
    watch = Watch(seconds(time_limit))
    lengths, parameters = arguments.vector(t, "t"), arguments.vector(p, "p")
    controls = arguments.controls(u, len(lengths))
    sizes = Sizes(
        whole(nsta, "nsta"), len(controls), len(parameters), len(lengths), whole(ncst, "ncst"), whole(ncste, "ncste")
    )
    task, (options, stream), tolerances = whole(ifail, "ifail"), arguments.options(info), arguments.tolerances(rw)
    room = arguments.room(nrw, "nrw"), arguments.room(niw, "niw"), arguments.room(nlw, "nlw")
    routines = Routines(process, costi, costni, sizes, Output(options[UNIT - 1], stream))
    admit(routines, task, options, tolerances, room)
    lower = [bound(tl, "tl", lengths.shape, 0), bound(ul, "ul", controls.shape, -math.inf)]
    upper = [bound(tu, "tu", lengths.shape, math.inf), bound(uu, "uu", controls.shape, math.inf)]
    call = Call(
        routines,
        arguments.dependences(ista, sizes.ncst),
        guess=np.concatenate([lengths, controls.ravel("F"), parameters]),
        lower=np.concatenate([*lower, bound(pl, "pl", parameters.shape, -math.inf)]),
        upper=np.concatenate([*upper, bound(pu, "pu", parameters.shape, math.inf)]),
        rw=tolerances,
        watch=watch,
    )
    with closing(routines):
        tapes = []
        if compile and options[SUPPLIED - 1] and task in (OPTIMISE, CHECK):
            optimised = options[OPTIMISED - 1] or 2
            quiet = [-1 if i == PRINT_LEVEL else entry for i, entry in enumerate(options, 1)]
            start = call.within_bounds(optimised).run(SIMULATE, quiet)
            if start.success:
                tapes = trace(routines, start, optimised)
        return call.run(task, options, tapes)
