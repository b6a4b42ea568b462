"""Better starting points, for when single shooting from the user's guess goes astray."""

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from dynowrap._fit.ledger import Slots
from dynowrap._fit.objective import Objective
from dynowrap._fit.study import Run, Study
from dynowrap._model import Vector

if TYPE_CHECKING:
    from dynowrap._fit.search import Search

Fallback = Callable[["Search"], Vector | None]
_MOST_NODE_STATES = 400
_MOST_SEGMENTS = 64
_CONTINUITY = (0.3, 3.0, 30.0)  # The weight of a mismatch at a node, relative to an equal misfit in the data.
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


def _sibling(search: "Search", runs: list[Run], limits: Vector | None = None) -> Objective:
    objective = search.objective
    return Objective(objective.models, runs, objective.limits if limits is None else limits, objective.recipe.rough())


def multiple_shooting(search: "Search") -> Vector | None:
    """Cut each run into segments that start at the data, then draw the segments together by a rising penalty."""
    study = search.study
    states = study.n - study.algebraic
    segments = min(_MOST_NODE_STATES // max(states * len(study.runs), 1), _MOST_SEGMENTS)
    if segments < 2 or states == 0:
        return None
    parts: list[Run] = []
    x, scales = _with_measured_x0(search), []
    for run in study.runs:
        pieces, nodes = _cut(search, run, segments)
        size = np.abs(nodes).max(axis=0, initial=0.0)[:states]
        size = np.where(size > 0, size, size.max() or 1.0)
        weights = np.zeros(study.n)
        weights[:states] = (study.signal / np.sqrt(study.count) or 1.0) / size
        parts.append(pieces[0])
        for piece, node in zip(pieces[1:], nodes, strict=True):
            unknown = np.zeros(study.n, np.int32)
            unknown[:states] = len(x) + 1 + np.arange(states)
            parts[-1] = parts[-1]._replace(end=Slots(weights, unknown))
            parts.append(piece._replace(x0=Slots(node, unknown)))
            x = np.concatenate((x, node[:states]))
            scales += size.tolist()
    limits = np.vstack([search.objective.limits, *[[1e3 * scale, -np.inf, np.inf, 0.0] for scale in scales]])
    for factor in _CONTINUITY:
        runs = [run._replace(end=run.end and run.end._replace(values=factor * run.end.values)) for run in parts]
        descent = search.descend(_sibling(search, runs, limits), x, 40, roughly=_TOLERANCE)
        if descent.cost == np.inf:
            return None
        x = descent.x
    return x[: len(search.guess)]


def _cut(search: "Search", run: Run, segments: int) -> tuple[list[Run], Vector]:
    """The segments of a run, and a state for the start of each but the first."""
    study, start = search.study, run.schedule.knots[0]
    times = np.unique(run.times[run.weights.any(axis=1) & (run.times > start)])
    hidden = np.count_nonzero(run.weights.any(axis=0)) < study.n - study.algebraic
    stride = max(-(-len(times) // segments), 2 if hidden else 1)
    edges = [start, *times[stride - 1 : -1 : stride], run.times[-1]]
    pieces = [run.between(a, b, closed=b == edges[-1]) for a, b in pairwise(edges)]
    nodes, state = [], run.x0.at(search.guess)
    for i in range(1, len(pieces)):
        sweep = _sibling(search, [pieces[i - 1]]).sweep(0, search.guess, search.watch)
        search.heed(sweep.status)
        state = _nearest_to_data(search, pieces[i], state if sweep.status else sweep.end)
        nodes.append(state)
        pieces[i] = pieces[i]._replace(x0=Slots(state, 0 * run.x0.unknown), initial=None)
    return pieces, np.reshape(nodes, (-1, study.n))


def _nearest_to_data(search: "Search", run: Run, state: Vector) -> Vector:
    """The least change to `state` that reproduces the run's first measurements."""
    row = np.argmax(run.weights.any(axis=1))
    used, measured = run.weights[row] != 0, run.measured[row]
    if search.study.observe is None:
        return np.where(used, measured, state)
    observe = search.objective.models.of(search.study.observe)
    t, p = run.times[row : row + 1], run.p.at(search.guess)
    best, least = state, np.inf
    for _ in range(4):
        point = np.concatenate((t, state, run.schedule.at(t)[0], p))
        misfit, slopes = (measured - observe.evaluate(point))[used], observe.jacobian(point)[used, 1 : len(state) + 1]
        if not (np.abs(misfit).max() < least and np.isfinite(slopes).all()):
            break
        best, least = state, np.abs(misfit).max()
        state = state + np.linalg.lstsq(slopes, misfit, rcond=None)[0]
    return best


def growing_horizon(search: "Search") -> Vector | None:
    """Fit the earliest measurements, where a poor guess has had no time to stray, and take in the rest by stages."""
    study, x = search.study, search.guess
    times = np.unique(np.concatenate([run.times[run.weights.any(axis=1)] for run in study.runs]))
    done, count = 0, max(len(x) + 2, len(times) // 50)
    while done < count < len(times):
        horizon = times[count - 1]
        runs = [run.between(run.schedule.knots[0], min(horizon, run.times[-1])) for run in study.runs]
        descent = search.descend(_sibling(search, runs), x, 12, roughly=_TOLERANCE)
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
    start = _with_measured_x0(search)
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


def _with_measured_x0(search: "Search") -> Vector:
    """The guess, with the free initial states moved to the first measurements."""
    x, unknowns = search.guess.copy(), search.study.unknowns
    for run in search.study.runs:
        if (free := run.x0.unknown > 0).any():
            x[run.x0.unknown[free] - 1] = _nearest_to_data(search, run, run.x0.at(search.guess))[free]
    return np.where(unknowns.log & (x <= 0), search.guess, np.clip(x, unknowns.lower, unknowns.upper))
