"""`simulate`: integrate a problem for given controls and parameters."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from dynowrap._base import basis, checks, labels
from dynowrap._base.basis import Array
from dynowrap._base.failures import outside_stacklevel, surface_exception, warn_failed
from dynowrap._base.options import checked_settings
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._engines import Options, Outcome, Simulator, Start, engine_class
from dynowrap._formulation import Formulation
from dynowrap._formulation.unknowns import sample
from dynowrap._problem import Problem
from dynowrap._problem.unknowns import ControlGuess
from dynowrap._results import Solution
from dynowrap._results.data import legend_of
from dynowrap._solver import endings, inputs, starts
from dynowrap._solver.presenter import Presenter
from dynowrap._solver.runner import CHOICES
from dynowrap._solver.solver import Override
from dynowrap._trace.function import warn_untraced


def simulate(problem: Problem, *, u: Any = None, p: Override = None, x0: Override = None, **options: Any) -> Solution:
    """Integrate a problem without optimising it. Whatever is not given takes the problem's own guess.

    Parameters
    ----------
    problem : Problem
    u : optional
        The controls: one value for each; an array (intervals, controls); a function of t, which the model then
        reads at every instant; a list or dict that mixes numbers and functions; or a `Solution`, whose free times,
        initial states and parameters are replayed too. Bounds do not apply.
    p, x0 : sequence or dict of float, optional
    **options
        Those of `Solver`, of which `rtol`, `atol`, `max_step`, `time_limit` and `compile` have an effect.

    Returns
    -------
    Solution
        `success` tells that a second integration confirms this one. Broken constraints show in `violation` only.
    """
    settings = checked_settings(**options)
    checks.choice(settings.method, "method", CHOICES)
    given: list[ControlGuess | None] = []
    if u is not None and not isinstance(u, Solution) and isinstance(problem, Problem):
        given = inputs.per_control(problem, u)
        problem = inputs.following(problem, given)
    formulation = Formulation(problem, settings.compile, confines_controls=False)
    if isinstance(u, Solution):
        start = starts.from_solution(formulation, u, 0)
        _check_replay(formulation, start, u)
    else:
        for column in u.values() if isinstance(u, Mapping) else [u]:
            labels.check_rows_follow(column, "u", formulation.grid.times)
        start = Start.of(formulation)._replace(coefficients=_coefficients(formulation, given))
    start = starts.with_overrides(formulation, start, x0, p, clip=False)
    starts.check_events(formulation, start)
    warn_untraced(formulation.functions, stacklevel=outside_stacklevel())

    watch = Watch(settings.time_limit)
    outcome = _integrate(formulation, settings.options, start, watch)
    if outcome.status == Status.SUCCESS:
        return Presenter(formulation).solution(outcome, "simulate", "The simulation reached the final time.")
    if outcome.status != Status.TIME_LIMIT:
        endings.check_start(formulation, start)
    surface_exception(
        outcome.status,
        formulation.functions,
        lambda: _integrate(Formulation(problem, False, confines_controls=False), settings.options, start, watch),
    )
    warn_failed(message := endings.failure_message(formulation, outcome))
    return Presenter(formulation).solution(outcome, "simulate", message)


def _check_replay(formulation: Formulation, start: Start, solution: Solution) -> None:
    """Refuse controls that this problem's grid and degrees could only approximate."""
    grid, times = start.grid, solution.t
    nearest = basis.nearest(grid, times)
    gap = max(np.abs(nearest - times).max(), abs(grid[0] - times[0]), abs(grid[-1] - times[-1]))
    degrees = zip(legend_of(solution).degree, formulation.controls.degree, strict=True)
    if gap > 1e-6 * (grid[-1] - grid[0]) or any(given > own for given, own in degrees):
        raise ValueError(
            "The Solution in `u` has a grid or a degree of controls that this problem cannot follow; "
            "pass `u=solution.control` to read its controls at every instant."
        )


def _integrate(formulation: Formulation, options: Options, start: Start, watch: Watch) -> Outcome:
    return cast(Simulator, engine_class("dyno")(formulation, options)).simulate(start, watch)


def _coefficients(formulation: Formulation, given: list[ControlGuess | None]) -> Array:
    coefficients, offset = formulation.controls.guess.copy(), formulation.controls.offset
    for k, (values, control) in enumerate(zip(given, formulation.problem.controls, strict=False)):
        if values is not None:
            columns = slice(offset[k], offset[k + 1])
            coefficients[:, columns] = sample(values, control, formulation.grid.times, formulation.discrete, f"u[{k}]")
    return coefficients
