"""The fitted model between the measurements."""

from typing import NamedTuple

import numpy as np

from dynowrap._base.watch import Watch
from dynowrap._fit.objective import Chain, Models, Objective, Recipe
from dynowrap._fit.study import Run, Study
from dynowrap._trace.model import Vector

_POINTS = 1000


class Curves(NamedTuple):
    t: Vector
    y: Vector  # (len(t), outputs)


def curves_of(study: Study, recipe: Recipe, chain: Chain) -> list[Curves]:
    models, curves = Models(study), []
    for segments in chain.experiments:
        runs = [_densely_sampled(study, run, _POINTS // len(segments)) for run in segments]
        objective = Objective(models, runs, chain.limits, recipe)
        values = [objective.sweep(i, chain.x, Watch()).samples[:, 0] for i in range(len(runs))]
        curves.append(Curves(np.concatenate([run.times for run in runs]), np.concatenate(values)))
    return curves


def _densely_sampled(study: Study, run: Run, points: int) -> Run:
    knots = run.schedule.knots
    times = np.union1d(knots if study.discrete else np.linspace(knots[0], knots[-1], points), run.times)
    gaps = np.zeros((len(times), study.outputs))
    return run._replace(times=times, measured=gaps, weights=gaps)
