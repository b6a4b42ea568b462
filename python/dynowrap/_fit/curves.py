"""The fitted model between the measurements."""

from typing import NamedTuple

import numpy as np

from dynowrap._fit.objective import Models, Objective, Recipe, limits_of
from dynowrap._fit.study import Study
from dynowrap._model import Vector
from dynowrap._watch import Watch

_POINTS = 1000


class Curves(NamedTuple):
    t: Vector
    y: Vector  # (len(t), outputs)


def curves_of(study: Study, recipe: Recipe, x: Vector) -> list[Curves]:
    runs = []
    for run in study.runs:
        knots = run.schedule.knots
        times = np.union1d(knots if study.discrete else np.linspace(knots[0], knots[-1], _POINTS), run.times)
        gaps = np.zeros((len(times), study.outputs))
        runs.append(run._replace(times=times, measured=gaps, weights=gaps))
    objective = Objective(Models(study), runs, limits_of(study, x), recipe)
    return [Curves(run.times, objective.sweep(i, x, Watch()).samples[:, 0]) for i, run in enumerate(runs)]
