"""The controls that `simulate` is given, in their several forms."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dynowrap._base import checks, labels
from dynowrap._base.checks import ModelFunction
from dynowrap._formulation.formulation import numbered
from dynowrap._problem import At, Constraint, Control, Event, Problem
from dynowrap._problem.problem import interval_count
from dynowrap._problem.unknowns import ControlGuess, control_guess

_SHOWN_DEGREE = 8  # Of the polynomials that stand for a function of time in the Solution.


def per_control(problem: Problem, u: Any) -> list[ControlGuess | None]:
    """For each control a number, one number per interval, a function of t, or None to keep the problem's guess."""
    m, intervals = len(problem.controls), interval_count(problem)
    names = problem.control_names or numbered("u", m)
    if isinstance(u := labels.by_name(u, "u", names), Mapping):
        for key in u:
            if key not in names:
                raise ValueError(f"`u` has no entry {key!r}; the controls are {checks.show(names)}.")
        columns = [u.get(name) for name in names]
    elif callable(u):
        columns = _components(u, problem.t0, names)
    elif not checks.is_sequence(u):
        columns = [u] * max(m, 1)
    else:
        columns = _columns(list(u.to_numpy() if hasattr(u, "to_numpy") else u), m, intervals)
    if len(columns) != m:
        raise ValueError(f"`u` must hold {m} controls, as in the shape ({intervals}, {m}); got {checks.show(u)}.")
    given = [None if column is None else control_guess(column, f"u[{k}]") for k, column in enumerate(columns)]
    for name, column in zip(names, given, strict=True):
        if isinstance(column, tuple) and len(column) != intervals:
            raise ValueError(f"`u` has {len(column)} values of {name} for {intervals} intervals.")
    return given


def _columns(rows: list[Any], m: int, intervals: int) -> list[Any]:
    if not rows or not all(map(checks.is_sequence, rows)):
        return [rows] if m == 1 and len(rows) > 1 else rows
    if len(rows) != intervals or any(len(row) != m for row in rows):
        raise ValueError(f"`u` must have the shape ({intervals}, {m}); got ({len(rows)}, {len(rows[0])}).")
    return list(zip(*rows, strict=True))


def _components(u: Callable[[float], Any], t0: float, names: tuple[str, ...]) -> list[Any]:
    first = u(t0)
    if type(labelled := labels.as_dict(first, "u")) is labels.Labelled:
        keys = names if isinstance(labels.by_name(first, "u", names), Mapping) else tuple(labelled)
        if set(keys) != set(labelled):
            raise ValueError(f"`u` returns {checks.show(tuple(labelled))}; the controls are {checks.show(names)}.")
        return [lambda t, key=key: labels.as_dict(u(t), "u")[key] for key in keys]
    if not checks.is_sequence(first):
        return [u]
    return [lambda t, k=k: list(u(t))[k] for k in range(len(first))]


def following(problem: Problem, given: list[ControlGuess | None]) -> Problem:
    """The problem in which the model reads the functions among `given` at every instant, not samples of them."""
    exact = {k: function for k, function in enumerate(given) if callable(function)}
    if not exact or problem.discrete:
        return problem

    def fed(f: ModelFunction | None) -> Any:
        def reading(t: float, x: Any, u: Any, p: Any) -> Any:
            inputs = u.copy()  # Which keeps its names.
            inputs[:] = np.array([exact[k](t) if k in exact else u[k] for k in range(len(u))])
            return f and f(t, x, inputs, p)

        return f and reading

    controls = [
        Control(0.0, control.lower, control.upper, degree=_SHOWN_DEGREE) if k in exact else control
        for k, control in enumerate(problem.controls)
    ]
    return problem.replace(
        dynamics=fed(problem.dynamics),
        running_cost=fed(problem.running_cost),
        final_cost=fed(problem.final_cost),
        controls=dict(zip(problem.control_names, controls, strict=True)) if problem.control_names else controls,
        constraints=[_with_function(c, fed(c.f)) if isinstance(c, Constraint) else c for c in problem.constraints],
        events=[Event(fed(event.condition), fed(event.jump), event.direction) for event in problem.events],
    )


def _with_function(constraint: Constraint, f: ModelFunction) -> Constraint:
    limits: dict[str, Any] = {"lower": constraint.lower, "upper": constraint.upper, "name": constraint.name}
    return At(constraint.time, f, **limits) if isinstance(constraint, At) else type(constraint)(f, **limits)
