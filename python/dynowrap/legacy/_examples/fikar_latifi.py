"""Example 1 and sections 5.1 to 5.6 of the DYNO guide."""

from collections.abc import Iterator
from typing import Any

from scipy.optimize import OptimizeResult

from dynowrap.legacy._dyno import dyno
from dynowrap.legacy._examples import dyno_problems as problems
from dynowrap.legacy._examples.check import Check, Publication

_TIGHT = (1e-10, 1e-10, 1e-10)
_CONTROLS_ONLY = {7: 2}


def _solve(problem: problems.Arguments, info: dict[int, int] | None = None, **changes: Any) -> OptimizeResult:
    return dyno(**{"rw": _TIGHT, **problem, **changes, "info": {**problem["info"], 3: 0, **(info or {})}})


def checks() -> Iterator[Check]:
    data = Publication("fikar_latifi")

    def compare(example: str, result: OptimizeResult, figures: dict[str, Any]) -> Iterator[Check]:
        return (data.check(example, quantity, value, success=result.success) for quantity, value in figures.items())

    result = _solve(problems.minimum_time())
    switch = result.t[result.u[0] > 0.5].sum()
    figures = {"final time": result.fun, "switching time": switch, "final state": result.xi[:, -1]}
    yield from compare("Example 1", result, figures)

    for example, linear in (("5.1", False), ("5.2", True)):
        result = _solve(problems.terminal_constraints(linear))
        yield from compare(example, result, {"J": result.fun, "u": result.u.T})

    for example, problem in (("5.3 integral", problems.path_by_integral()), ("5.3 slack", problems.path_by_slack())):
        result = _solve(problem, _CONTROLS_ONLY)
        yield from compare(example, result, {"J, equal lengths": result.fun})
        # With free lengths the cost creeps down for ever, so the checks ask only for a feasible point that is better.
        result = _solve(problem, {2: 40}, u=result.u, rw=(1e-9, 1e-9, 1e-7))
        yield data.check(example, "J, free lengths", result.fun)
        yield data.check(example, "violation, free lengths", result.rw[6])

    for ntime in (3, 6):
        for lengths, info in (("equal", _CONTROLS_ONLY), ("free", None)):
            result = _solve(problems.batch_reactor(ntime), info)
            yield from compare(f"5.4, {ntime} intervals", result, {f"yield, {lengths} lengths": -result.fun})

    result = _solve(problems.stirred_tank(), rw=(1e-8, 1e-8, 1e-7))
    yield from compare("5.5", result, {"profit": -result.fun})

    result = _solve(problems.initial_state_fit())
    yield from compare("5.6", result, {"p": result.p, "sum of squares": result.fun})
