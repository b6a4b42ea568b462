"""Opens the results that version 0.1.0 pickled. `_base.former_names` sends its classes' names here."""

from typing import Any

import numpy as np

from dynowrap._fit import search
from dynowrap._fit.study import Nodes, Run
from dynowrap._results import fit_result
from dynowrap._results.fit_plot import Measured
from dynowrap._results.fit_result import Background


class _Fields(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


Recipe = Chain = _Fields


class FitResult:
    """Becomes the present class as it gets its state."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        rtol, atol, loss, f_scale, by_differences, _, floor = state["_recipe"]
        recipe = search.Recipe(loss, f_scale, rtol, atol, floor, by_differences)
        study = state["_study"]
        model = study and search.FittedModel(study, study.runs, state["values"], recipe)
        if state["_chain"] is not None:
            model = _in_segments(model, *state["_chain"])
        data = [Measured(e.t, e.y, e.sigma, at) for e, at in zip(state["_data"], state["_columns"], strict=True)]
        unit_rise = state["_uncertainty"].variance * state["_uncertainty"].curvature
        known_noise, (_, lower, upper, log, _) = state["_absolute_sigma"] and not loss, state["_unknowns"]
        background = Background(data, state["_labels"], state["_count"], lower, upper, log, known_noise, unit_rise)
        public = {name: state[name] for name in fit_result.FitResult.__match_args__ if name in state}
        result = fit_result.FitResult(**public, background=background, model=model, curves=state.get("_curves"))
        vars(self).update(vars(result))
        self.__class__ = fit_result.FitResult  # type: ignore[assignment]


def _in_segments(model: search.FittedModel, experiments: list[list[Any]], _: Any, x: Any) -> search.FittedModel:
    """Each segment was a run of its own, whose last field held the weights of its mismatch with the next."""
    n, stiffness = model.study.n - model.study.algebraic, 0.0
    runs: list[Run] = []
    for run, (first, *later) in zip(model.runs, experiments, strict=True):
        states = np.reshape([piece.x0.at(x)[:n] for piece in later], (-1, n))
        runs.append(run._replace(nodes=Nodes(np.array([piece.schedule.knots[0] for piece in later]), states)))
        if later:
            stiffness = max(stiffness, np.abs(first[-1].values[:n] * states).max())
    return model._replace(runs=runs, recipe=model.recipe._replace(stiffness=stiffness))
