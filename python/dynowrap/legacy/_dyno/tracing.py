"""The derivatives that info(16) asks for: the callbacks' values, traced to tapes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from dynowrap._trace.function import Function, warn_untraced
from dynowrap._trace.model import Model, Vector
from dynowrap._trace.results import is_domain_error
from dynowrap.legacy._dyno.routines import Routine, Routines


def _flat(result: Any) -> Any:
    return result if result is None or np.ndim(result) < 2 else np.ravel(result)


def _process_at(process: Routine, flag: int) -> Routine:
    return lambda t, x, u, p: _flat(process(t, x, u, p, flag))


def _points(costni: Routine) -> Routine:
    return lambda ti, xi, ui, p: _flat(costni(ti, xi.T, ui.T, p, 0))


def _integrands(costi: Routine, nti: int, rows: int) -> Routine:
    def integrands(t: float, x: Vector, u: Vector, p: Vector) -> Any:
        result = costi(t, x, u, p, -1, 0, nti)
        return [0.0] * rows if result is None else _flat(result)

    return integrands


def trace(routines: Routines, start: OptimizeResult, optimised: int) -> list[Model | None]:
    """Tapes of f, x0, G and each interval's integrands, with None for what does not trace.

    `start` is a simulation of the guess, so the example calls are at points that a solve meets too.
    """
    sizes, rows = routines.sizes, routines.sizes.ncst + 1
    t0, t, u, p, xi = start.rw.item(4), start.t, start.u, start.p, start.xi
    instants = [(end, xi[:, j], u[:, j], p) for j, end in enumerate((t0 + np.cumsum(t)).tolist())]
    varies = (bool(optimised & 1), True, bool(optimised & 2), bool(optimised & 4))
    untraced: list[Function] = []
    known: dict[tuple[Any, ...], Model] = {}  # Most problems have the same integrands on every interval.

    def tape(routine: Callable[..., Any], name: str, arguments: tuple[Any, ...], n_out: int) -> Model | None:
        try:
            function = Function(routine, name=name, arguments=arguments, n_out=n_out)
        except Exception as error:
            if is_domain_error(error):
                return None
            raise
        if not (record := function.record):
            untraced.append(function)
            return None
        key = (record.n_in, record.code.tobytes(), record.constants.tobytes(), record.outputs.tobytes())
        if key not in known:
            mask = np.repeat(varies, [np.size(argument) for argument in arguments])
            known[key] = function.model(mask.tolist())
        return known[key]

    tapes = [
        tape(_process_at(routines.process, 0), "process(flag=0)", instants[0], sizes.nsta),
        tape(_process_at(routines.process, -1), "process(flag=-1)", (t0, np.zeros(sizes.nsta), u[:, 0], p), sizes.nsta),
        tape(_points(routines.costni), "costni(flag=0)", (t, xi.T, u.T, p), rows) if routines.costni else None,
    ]
    for nti, instant in enumerate(instants if routines.costi else [], 1):
        assert routines.costi
        tapes.append(tape(_integrands(routines.costi, nti, rows), "costi(flag=-1)", instant, rows))
        if tapes[-1] is None:
            break
    warn_untraced(untraced, stacklevel=3)
    return tapes + [None] * (3 + sizes.ntime - len(tapes))
