"""Better starting points, for when single shooting from the user's guess goes astray."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dynowrap._fit.segments import with_measured_x0
from dynowrap._fit.study import Study
from dynowrap._trace.model import Vector

if TYPE_CHECKING:
    from dynowrap._fit.search import Search

Fallback = Callable[["Search"], Vector | None]
_HORIZON_GROWTH = 1.4
_DECADES = 12
_TOLERANCE = 1e-4


def in_order(study: Study, shooting_first: bool, on_a_plateau: bool) -> list[tuple[str, Fallback]]:
    routes: list[tuple[str, Fallback]] = [
        ("multiple-shooting", multiple_shooting),
        ("growing-horizon", growing_horizon),
    ]
    if study.events and not shooting_first:  # Noise can put a node on the wrong side of an event.
        routes.reverse()
    routes.insert(0 if on_a_plateau else 2, ("rescaled-guess", rescaled_guess))
    return routes


def multiple_shooting(search: "Search") -> Vector | None:
    return None if (loose := search.loose_chain) is None else loose[0].x[: len(search.guess)]


def growing_horizon(search: "Search") -> Vector | None:
    """Fit the earliest measurements, where a poor guess has had no time to stray, and take in the rest by stages."""
    study, x = search.study, search.guess
    times = np.unique(np.concatenate([run.times[run.weights.any(axis=1)] for run in study.runs]))
    done, count = 0, max(len(x) + 2, len(times) // 50)
    while done < count < len(times):
        horizon = times[count - 1]
        runs = [run.between(run.schedule.knots[0], min(horizon, run.times[-1])) for run in study.runs]
        descent = search.descend(search.sibling(runs), x, 12, roughly=_TOLERANCE)
        if descent.cost == np.inf:
            count = (done + count) // 2
        else:
            x, done, count = descent.x, count, min(int(count * _HORIZON_GROWTH) + 1, max(len(times) - 1, count + 1))
    return x if done else None


def rescaled_guess(search: "Search") -> Vector | None:
    """Try all parameters some powers of ten smaller or larger, since a plain guess knows nothing of the time unit."""
    study, objective = search.study, search.objective
    pieces = max(len(run.schedule.knots) for run in study.runs)
    recipe = objective.recipe._replace(rtol=1e-4, most_steps=1000 + 10 * pieces)
    data = np.concatenate([(run.measured * run.weights)[run.weights != 0] for run in study.runs])
    best, least = None, np.inf
    start = with_measured_x0(search)
    start[study.is_parameter & (start == 0)] = 1.0  # Zero has no scale, and may be a saddle.
    for factor in (0.1, 10.0):
        x, failures = np.where(study.is_parameter & (factor > 1), start / factor, start), 0
        for _ in range(_DECADES):
            x = np.clip(np.where(study.is_parameter, factor * x, x), study.unknowns.lower, study.unknowns.upper)
            local = objective.linearise(x, search.watch, False, recipe)
            search.heed(local.status)
            failures += bool(local.status)
            if failures > (1 if factor > 1 else _DECADES) or not study.is_parameter.any():
                break
            # The size of the response is easily mended later, so its shape counts most.
            model = local.residuals + data
            gain = max(model @ data / max(model @ model, 1e-300), 0.0)
            cost = np.linalg.norm(gain * model - data) + 0.01 * np.minimum(np.linalg.norm(model - data), study.signal)
            if cost < 0.999 * least:
                best, least = x, cost
    return best
