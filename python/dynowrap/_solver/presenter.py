"""Turns an engine's outcome into the user's `Solution`."""

import numpy as np

from dynowrap._base.basis import Array
from dynowrap._base.status import Status
from dynowrap._engines import Outcome
from dynowrap._formulation import Formulation
from dynowrap._results import Solution
from dynowrap._results.data import Details, Legend, Paths, SolutionData, samples
from dynowrap._trace.function import Function


class Presenter:
    """Whatever only a report needs is left for later, since a solve may take less time than naming its states."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation

    def solution(self, outcome: Outcome, method: str, message: str) -> Solution:
        formulation, status = self._formulation, outcome.status
        return Solution(
            status if type(status) is Status else Status(status),
            message,
            method,
            formulation.compiled,
            float(outcome.cost),
            float(outcome.violation),
            int(outcome.iterations),
            outcome.grid.copy(),
            outcome.states.copy(),
            formulation.first_controls(outcome.coefficients).copy(),
            outcome.p.copy(),
            Details(self._legend, outcome.coefficients, outcome.trajectory, self._paths, formulation, outcome.warm),
        )

    def _legend(self) -> Legend:
        f, controls = self._formulation, self._formulation.controls
        bounds = np.array([controls.lower, controls.upper])
        return Legend(f.state_names, f.control_names, f.parameter_names, controls.degree, bounds, f.discrete)

    def _paths(self, solution: SolutionData) -> Paths:
        paths = [rows for rows in self._formulation.constraints if rows.kind == "path"]
        if not paths:
            return Paths((), np.empty(0), np.empty((0, 0)), np.empty((2, 0)))
        t, u = samples(solution)
        points = np.column_stack([t, solution.state(t), u, np.tile(solution.p, (len(t), 1))])
        return Paths(
            tuple(rows.row_name(i) for rows in paths for i in range(len(rows.lower))),
            t,
            np.hstack([_along(rows.function, points) for rows in paths if rows.function]),
            np.hstack([[rows.lower, rows.upper] for rows in paths]),
        )


def _along(function: Function, points: Array) -> Array:
    model, values = function.model([False] * function.n_in), np.full((len(points), function.n_out), np.nan)
    for i in np.flatnonzero(np.isfinite(points).all(axis=1)):
        values[i] = model.evaluate(points[i])
    return values
