"""Persson's penalty method as an engine. Its controls are judged by integrating the true equations."""

import numpy as np

from dynowrap import _core
from dynowrap._base.watch import Watch
from dynowrap._engines.dyno import DynoEngine
from dynowrap._engines.packing import fetch_outcome, held_course, send_start
from dynowrap._engines.protocol import Options, Outcome, Start
from dynowrap._formulation import Formulation
from dynowrap._formulation.description import Description

_TOLERANCE, _ITERATIONS = 1e-6, 100_000  # Conjugate gradients are cheap, and gain digits slowly.
_CHECK_SHARE, _TIGHTEST_CHECK = 1e-3, 1e-13  # Of tol: the error of the integration that gives the true cost.
_GUESS_SAMPLES = 401  # Of an earlier solution: several for each of the first cells.
_DETAILS = ("The penalised problem did not come to agree with the true equations; method='auto' may do better.",)


class Ipf1Engine:
    """Takes problems without constraints or bounds, whose only unknowns are the controls."""

    def __init__(self, formulation: Formulation, options: Options) -> None:
        self._description, self._twin = Description(formulation), Description(formulation)
        self._tol = options.tol or _TOLERANCE
        accuracy = max(_CHECK_SHARE * self._tol, _TIGHTEST_CHECK)
        self._rtol, self._atol = options.rtol or accuracy, options.atol or 0.0
        self._max_step = options.max_step or np.inf
        self._most_iterations = _ITERATIONS if options.max_iterations is None else options.max_iterations

    @staticmethod
    def refusal(formulation: Formulation) -> str | None:
        controls = formulation.controls
        obstacles = {
            "constraints": bool(formulation.constraints),
            "bounds on the controls": np.isfinite([controls.lower, controls.upper]).any(),
            "limits on the controls' rates": controls.has_rate,
            "free times": formulation.grid.free,
            "free parameters": formulation.p.free.any(),
            "free initial states": formulation.x0.free.any(),
            "algebraic states": formulation.algebraic > 0,
            "discrete time": formulation.discrete,
            "events": bool(formulation.events),
        }
        found = [name for name, present in obstacles.items() if present]
        if not found:
            return None
        able = "dyno" if DynoEngine.refusal(formulation) is None else "multiple-shooting"
        return f"It does not handle {' or '.join(found)}; use method={able!r}, or 'auto'."

    def solve(self, start: Start, watch: Watch) -> Outcome:
        times, states = start.grid[[0, -1]], np.array([start.x0.guess] * 2)
        if start.states_at is not None:
            times = np.union1d(start.grid, np.linspace(times[0], times[1], _GUESS_SAMPLES))
            states = start.states_at(times)
        elif start.course is not None:
            times, states = start.grid, held_course(start)
        send_start(self._description, start)
        _core.ipf1_solve(
            self._description.handle, self._twin.handle, self._tol, self._rtol, self._atol, self._max_step,
            self._most_iterations, times, states.T, *watch.arguments(),
        )  # fmt: skip
        return fetch_outcome(self._description, _DETAILS)
