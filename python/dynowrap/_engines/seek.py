"""The method of seeking principal planes as an engine, and what `legacy` shares with it."""

from typing import NamedTuple

import numpy as np

from dynowrap import _core
from dynowrap._base.watch import Watch
from dynowrap._engines.packing import fetch_outcome, send_start
from dynowrap._engines.protocol import Options, Outcome, Start
from dynowrap._formulation import Formulation
from dynowrap._formulation.description import Description
from dynowrap._trace.function import Function
from dynowrap._trace.model import Model, Vector

MAX_UNKNOWNS = 1000  # Ctrl-C cannot interrupt an eigenvalue decomposition, whose time grows with the cube.
MAX_SENSITIVITIES = 5_000_000
_TOL = 1e-8
_DETAILS = ("The result depends too strongly on integration error; method='multiple-shooting' copes with that.",)


class SeekEngine:
    def __init__(self, formulation: Formulation, options: Options) -> None:
        self._description, self._options = Description(formulation), options

    @staticmethod
    def refusal(formulation: Formulation) -> str | None:
        f = formulation
        has_cost = f.running_cost is not None or f.final_cost is not None
        unknowns = int(f.x0.free.sum() + f.p.free.sum())
        obstacles = {
            "controls": f.m > 0,
            "a free final time or free interval lengths": f.grid.free,
            "discrete dynamics": f.discrete,
            "events": bool(f.events),
            **{f"the {c.kind} constraint {c.name}": c.kind in ("path", "integral") for c in f.constraints},
            **{f"the inequality {c.name}": bool((c.lower < c.upper).any()) for c in f.constraints},
            "constraints beside a cost": has_cost and bool(f.constraints),
            f"over {MAX_UNKNOWNS:,} unknowns": unknowns > MAX_UNKNOWNS,
            f"over {MAX_SENSITIVITIES:,} sensitivity equations": sensitivities(f.n, unknowns) > MAX_SENSITIVITIES,
        }
        if not any(obstacles.values()):
            return None
        other = "'multiple-shooting'" if f.discrete and f.compiled else "'dyno'"
        return (
            f"It has {next(name for name, found in obstacles.items() if found)}, and 'seek' only finds parameters and "
            f"initial states, for a cost or for equalities at given times. Use method={other} or 'auto'."
        )

    def solve(self, start: Start, watch: Watch) -> Outcome:
        description, options = self._description, self._options
        if not description.formulation.compiled:
            self._size_differences(start)
        tol, limit = options.tol or _TOL, options.max_iterations
        if limit is None:
            limit = default_iterations(int(start.x0.free.sum() + start.p.free.sum()))
        send_start(description, start)
        rtol = options.rtol or min(tol, _TOL) / 100
        max_step = options.max_step or np.inf
        _core.seek_solve(description.handle, tol, rtol, options.atol or 0.0, max_step, limit, *watch.arguments())
        return fetch_outcome(description, _DETAILS)

    def _size_differences(self, start: Start) -> None:
        """Fit the steps of differences to this start, and keep them within the bounds of p."""
        f = self._description.formulation
        point, free = np.concatenate(([f.grid.t0], start.x0.guess, start.p.guess)), np.full(1 + f.n, np.inf)
        ranges = input_ranges(point, np.append(-free, start.p.lower), np.append(free, start.p.upper), f.dynamics)
        for model in self._description.models.values():
            ranged(model, ranges.last(model.n_in))


class Ranges(NamedTuple):
    lower: Vector
    upper: Vector
    typical: Vector

    def last(self, count: int) -> "Ranges":
        return Ranges(*[column[len(column) - count :] for column in self])


def default_iterations(unknowns: int) -> int:
    return max(1000, 50 * unknowns)


def sensitivities(states: int, unknowns: int) -> int:
    """How many equations a Hessian takes."""
    return states * (unknowns + 1) * (unknowns + 2) // 2


def ranged(model: Model, ranges: Ranges) -> Model:
    """The model, with its difference steps sized by `ranges` and kept within them."""
    _core.seek_set_ranges(model.handle, *ranges)
    return model


def input_ranges(point: Vector, lower: Vector, upper: Vector, function: Function | None) -> Ranges:
    """Bounds, and typical sizes: 1, but for a small input whose own size matters to a function that is differenced."""
    typical = np.ones(len(point))
    small = np.flatnonzero((point != 0) & (np.abs(point) < 1e-2))
    if function is not None and function.record is None and len(small):
        call = function.callback()
        values = call(0, point.copy())
        for j in small:
            moved = point.copy()
            moved[j] *= 1.01 if lower[j] <= 1.01 * point[j] <= upper[j] else 0.99
            with np.errstate(all="ignore"):
                if (np.abs(call(0, moved.clip(lower, upper)) - values) > 1e-4 * np.abs(values)).any():
                    typical[j] = abs(point[j])
    return Ranges(lower, upper, typical)
