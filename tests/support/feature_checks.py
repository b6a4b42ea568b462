"""Small models, and assertions on how a solve ends."""

import dataclasses
import warnings

import numpy as np
import pytest
from judge import replay_solution

import dynowrap as dw

replay = replay_solution


def integrator(t, x, u, p):
    return [u[0]]


def double_integrator(t, x, u, p):
    return [x[1], u[0]]


def effort(t, x, u, p):
    return u[0] ** 2


def state(t, x, u, p):
    return x


def first_state(t, x, u, p):
    return x[0]


def time(t, x, u, p):
    return t


def solved(problem, **options):
    solution = dw.solve(problem, **options)
    assert solution.success, solution.message
    return solution


def failed(problem, status, **options):
    with pytest.warns(dw.SolveWarning) as caught:
        solution = dw.solve(problem, **options)
    assert len(caught) == 1
    assert not solution.success
    assert solution.status == status, solution.message
    return solution


def attempted(problem, **options):
    """For a problem that an engine may be unable to solve: then it must say so, once. None after such a failure."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = dw.solve(problem, **options)
    assert [warning.category for warning in caught] == [dw.SolveWarning] * (not solution.success)
    return solution if solution.success else None


def in_units(case, states, controls, time, cost):
    """A benchmark case whose numbers are so many times larger. `states` is repeated to fit."""
    states = np.resize(states, len(case.x0)).astype(float)

    def restated(function, factor):
        return function and (lambda t, x, u, p: factor * np.array(function(t / time, x / states, u / controls, p)))

    return dataclasses.replace(
        case,
        dynamics=restated(case.dynamics, states / time),
        x0=list(states * case.x0),
        controls=[tuple(controls * value for value in control) for control in case.controls],
        tf=tuple(time * value for value in case.tf) if isinstance(case.tf, tuple) else time * case.tf,
        running_cost=restated(case.running_cost, cost / time),
        final_cost=restated(case.final_cost, cost),
        final_zero=restated(case.final_zero, states[0]),
        final_nonpositive=restated(case.final_nonpositive, states[0]),
        path_nonpositive=restated(case.path_nonpositive, states[0]),
    )
