"""`simulate`: integrate a problem for given controls and parameters."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from dynowrap._basis import Array
from dynowrap._engines import Simulator, Start, engine_class
from dynowrap._formulation import Formulation
from dynowrap._formulation.unknowns import sample
from dynowrap._function import warn_untraced
from dynowrap._problem import Problem, checks
from dynowrap._problem.unknowns import control_guess
from dynowrap._solution import Solution
from dynowrap._solver import endings, solver, starts
from dynowrap._solver.solver import Override
from dynowrap._status import Status
from dynowrap._watch import Watch


def simulate(
    problem: Problem,
    *,
    u: Any = None,
    p: Override = None,
    x0: Override = None,
    rtol: float | None = None,
    atol: float | None = None,
    time_limit: float | None = None,
    compile: bool = True,
) -> Solution:
    """Integrate a problem without optimising it."""
    options = solver.checked_options(None, rtol, atol, None)
    time_limit = solver.checked_time_limit(time_limit)
    formulation = Formulation(problem, checks.flag(compile, "compile"))
    start = Start.of(formulation)
    if isinstance(u, Solution):
        start = starts.from_solution(formulation, u, 0)
    elif u is not None:
        start = start._replace(coefficients=_coefficients(formulation, u))
    start = starts.with_overrides(formulation, start, x0, p, clip=False)
    warn_untraced(formulation.functions, stacklevel=solver.outside_stacklevel())
    watch = Watch(time_limit)
    outcome = cast(Simulator, engine_class("dyno")(formulation, options)).simulate(start, watch)
    if outcome.status == Status.SUCCESS:
        return Solution(formulation, outcome, "simulate", "The simulation reached the final time.")
    if outcome.status != Status.TIME_LIMIT:
        endings.check_start(formulation, start)
        if solver.hides_exceptions(formulation):
            cast(Simulator, engine_class("dyno")(Formulation(problem, False), options)).simulate(start, watch)
    solution = Solution(formulation, outcome, "simulate", endings.failure_message(formulation, outcome))
    solver.warn_failed(solution)
    return solution


def _coefficients(formulation: Formulation, u: Any) -> Array:
    columns = list(np.broadcast_to(np.asarray(u, float).T, (formulation.m, formulation.intervals)))
    assert not isinstance(u, Mapping)
    return np.hstack(
        [
            sample(control_guess(column, "u"), control, formulation.grid.times, formulation.discrete, "u")
            for column, control in zip(columns, formulation.problem.controls, strict=True)
        ]
    )
