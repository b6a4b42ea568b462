"""Multiple shooting: each run is cut into segments that start at the data, and a rising penalty draws them together."""

import math
from functools import partial
from itertools import islice, pairwise
from typing import TYPE_CHECKING

import numpy as np

from dynowrap._fit.ledger import Slots
from dynowrap._fit.objective import Chain, Linearisation, Objective, Recipe, Sweep, columns_of
from dynowrap._fit.study import Run
from dynowrap._trace.model import Vector

if TYPE_CHECKING:
    from dynowrap._fit.search import Search

_MOST_NODE_STATES = 400
_MOST_SEGMENTS = 64
# A mismatch at a node first weighs as much as an equal misfit in the data. These multiply that weight in turn.
_LOOSE, _TIGHT = (0.3, 10.0, 10.0), (10.0, 10.0, 10.0)
_LOOSE_TOLERANCE = 1e-4
_WIDEST_GAP = 1e-6  # Between segments that count as joined, relative to the size of the state there.
_RUNAWAY = 10.0  # A segment that misses the data by this many sizes tells nothing of the unmeasured states.
_SETTLED = 1e-3  # The share by which the last rise of the weight may still raise the cost.


def loosely_joined(search: "Search") -> tuple[Chain, float] | None:
    """Segments that nearly meet, and their cost. Joining them fully can only raise it."""
    chain = _started_at_the_data(search)
    if chain is None:
        return None
    for factor in _LOOSE:
        chain = _stiffened(chain, factor)
        descent = search.descend(search.sibling(chain.runs, chain.limits), chain.x, 40, roughly=_LOOSE_TOLERANCE)
        if descent.cost == np.inf:
            return None
        chain = chain._replace(x=descent.x)
    return chain, descent.cost


def joined(search: "Search", chain: Chain, cost: float, recipe: Recipe) -> tuple[Chain, Linearisation] | None:
    """The minimum at which the segments meet, also under a tighter integration, as a fit of the whole experiments."""
    study, models = search.study, search.objective.models
    for factor in _TIGHT:
        chain = _stiffened(chain, factor)
        objective = Objective(models, chain.runs, chain.limits, recipe)
        descent = search.descend(objective, chain.x, 80)
        settled = descent.cost <= (1 + _SETTLED) * cost + search.goal.noise**2
        chain, cost = chain._replace(x=descent.x), descent.cost
        if descent.status or not settled:
            continue
        local = objective.linearise(chain.x, search.watch, recipe=recipe.tighter())
        search.heed(local.status)
        if local.status:
            return None
        if all(map(partial(_meets_the_next, chain.x), chain.runs, local.sweeps)):
            return chain, _merged(chain, local, len(study.names))
    return None


def _stiffened(chain: Chain, factor: float) -> Chain:
    def stiffer(run: Run) -> Run:
        return run._replace(end=run.end and run.end._replace(values=factor * run.end.values))

    return chain._replace(experiments=[list(map(stiffer, runs)) for runs in chain.experiments])


def _meets_the_next(x: Vector, run: Run, sweep: Sweep) -> bool:
    if run.end is None:
        return True
    reached = sweep.end[0]
    gaps = np.where(run.end.unknown > 0, reached - x[run.end.unknown - 1], 0.0)
    return bool((np.abs(gaps) <= _WIDEST_GAP * np.maximum(np.abs(sweep.x0), np.abs(reached))).all())


def _merged(chain: Chain, local: Linearisation, own: int) -> Linearisation:
    """One sweep for each experiment, and the part of the Jacobian that moving the nodes cannot make up for."""
    assert local.jacobian is not None
    rows = list(local.jacobian)
    for run, sweep in zip(chain.runs, local.sweeps, strict=True):
        for i, (weight, unknown) in enumerate(zip(*run.end, strict=True)) if run.end else ():
            if unknown:
                rows.append(np.zeros(len(chain.x)))
                rows[-1][[*columns_of(run), unknown - 1]] = weight * np.append(sweep.end[1:, i], -1.0)
    triangle = np.asarray(np.linalg.qr(np.roll(rows, -own, axis=1), mode="r"))
    nodes, remaining, sweeps = len(chain.x) - own, iter(local.sweeps), []
    for runs in chain.experiments:
        parts = list(islice(remaining, len(runs)))
        samples = np.concatenate([part.samples[:, :1] for part in parts])
        sweeps.append(parts[-1]._replace(samples=samples, x0=parts[0].x0))
    return local._replace(jacobian=triangle[nodes:, nodes:], sweeps=sweeps)


def _started_at_the_data(search: "Search") -> Chain | None:
    study = search.study
    states = study.n - study.algebraic
    segments = min(_MOST_NODE_STATES // max(states * len(study.runs), 1), _MOST_SEGMENTS)
    if segments < 2 or states == 0:
        return None
    experiments, x, scales = [], with_measured_x0(search), []
    for run in study.runs:
        pieces, nodes = _cut(search, run, segments)
        size = np.abs(nodes).max(axis=0, initial=0.0)[:states]
        size = np.where(size > 0, size, size.max() or 1.0)
        weights = np.zeros(study.n)
        weights[:states] = (study.signal / math.sqrt(study.count) or 1.0) / size
        for i, node in enumerate(nodes):
            unknown = np.zeros(study.n, np.int32)
            unknown[:states] = len(x) + 1 + np.arange(states)
            pieces[i] = pieces[i]._replace(end=Slots(weights, unknown))
            pieces[i + 1] = pieces[i + 1]._replace(x0=Slots(node, unknown))
            x = np.concatenate((x, node[:states]))
            scales += size.tolist()
        experiments.append(pieces)
    limits = np.vstack([search.objective.limits, *[[1e3 * scale, -np.inf, np.inf, 0.0] for scale in scales]])
    return Chain(experiments, limits, x)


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
        sweep = search.sibling([pieces[i - 1]]).sweep(0, search.guess, search.watch)
        search.heed(sweep.status)
        reached = state if sweep.status else sweep.end[0]
        before, state = state, _nearest_to_data(search, pieces[i], reached)
        measured = state != reached
        if np.abs(state - reached).max() > _RUNAWAY * np.abs([before[measured], state[measured]]).max(initial=0.0):
            state = _nearest_to_data(search, pieces[i], before)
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


def with_measured_x0(search: "Search") -> Vector:
    """The guess, with the free initial states moved to the first measurements."""
    x, unknowns = search.guess.copy(), search.study.unknowns
    for run in search.study.runs:
        if (free := run.x0.unknown > 0).any():
            x[run.x0.unknown[free] - 1] = _nearest_to_data(search, run, run.x0.at(search.guess))[free]
    return np.where(unknowns.log & (x <= 0), search.guess, np.clip(x, unknowns.lower, unknowns.upper))
