"""Independent judges for solutions of `Problem`."""

import dataclasses
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynowrap as dw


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


def replay(problem, solution, samples=21, method="DOP853"):
    """Times, states and the cost from SciPy, for the solution's controls. The problem has no algebraic states."""
    running = problem.running_cost or (lambda *_: 0.0)
    z, times, states = np.append(solution.x[0], 0.0), [], []
    for start, end in pairwise(solution.t):

        def rates(t, z, start=start, end=end):
            point = t, z[:-1], solution.control(min(t, end - 1e-12 * (end - start))), solution.p
            return [*problem.dynamics(*point), running(*point)]

        run = solve_ivp(rates, (start, end), z, method, np.linspace(start, end, samples), rtol=1e-11, atol=1e-13)
        z = run.y[:, -1]
        times.append(run.t)
        states.append(run.y[:-1].T)
    end_point = solution.tf, z[:-1], solution.control(solution.tf), solution.p
    cost = z[-1] + (problem.final_cost(*end_point) if problem.final_cost else 0.0)
    return np.concatenate(times), np.concatenate(states), cost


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
