"""The benchmark cases on the fast path: accuracy, kernels, tolerances, long horizons and warm starts."""

import dataclasses

import entrant
import numpy as np
import pytest
from cases import CASES, LARGE_CASES
from feature_checks import replay, solved
from judge import accurate
from pytest import approx
from scipy.integrate import solve_ivp

import dynowrap as dw
from dynowrap import _core

BY_NAME = {case.name: case for case in CASES + LARGE_CASES}
FAST = {"method": "multiple-shooting"}


def problem_of(name, **changes):
    return entrant.problem(dataclasses.replace(BY_NAME[name], **changes))


@pytest.mark.auto
@pytest.mark.parametrize("name", BY_NAME)
def test_default_options_pass_the_judge(name):
    solution = solved(problem_of(name))
    assert (solution.method, solution.compiled) == ("multiple-shooting", True)
    assert solution.cost == approx(BY_NAME[name].optimum, rel=2e-6)
    assert accurate(BY_NAME[name], (solution.u, solution.p, solution.tf))


@pytest.mark.parametrize(("variant", "number"), [("avx2", 2), ("avx512", 3)])
@pytest.mark.parametrize("name", [*[case.name for case in CASES], "heat_100"])
def test_vector_kernels_agree_with_the_plain_ones(name, variant, number, monkeypatch):
    monkeypatch.setenv("DYNOWRAP_KERNELS", variant)
    if _core.kernel_variant() != number:
        pytest.skip(f"This processor lacks {variant}.")
    fast = solved(problem_of(name), **FAST)
    monkeypatch.setenv("DYNOWRAP_KERNELS", "plain")
    assert _core.kernel_variant() == 1
    plain = solved(problem_of(name), **FAST)
    assert fast.cost == approx(plain.cost, rel=1e-7)
    assert fast.x == approx(plain.x, abs=1e-5 * np.abs(plain.x).max())


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("name", ["cstr", "crane", "stiff_enzyme"])
def test_states_and_cost_are_as_accurate_as_asked(name, rtol):
    problem = problem_of(name)
    solution = solved(problem, rtol=rtol, **FAST)
    times, states, cost = replay(problem, solution, method="LSODA")
    errors = np.abs(solution.state(times) - states) / np.ptp(states, axis=0)
    assert errors[::21].max() < 5 * rtol
    assert errors.max() < 5 * rtol ** (2 / 3)  # Cubics between steps whose own error is of the sixth order.
    assert solution.cost == approx(cost, rel=rtol)


def test_large_stiff_system_is_right_inside_the_transients_that_its_mesh_leaps():
    problem = problem_of("heat_100", x0=[0.0] * 30, intervals=5)
    solution = solved(problem, **FAST)
    times, states, cost = replay(problem, solution, samples=201, method="LSODA")
    assert solution.x[:-1] == approx(states[::201], abs=5e-6)
    assert solution.state(times) == approx(states, abs=5e-5)
    assert solution.cost == approx(cost, rel=1e-6)


@pytest.mark.parametrize("name", ["van_der_pol", "crane"])
def test_long_horizon_takes_no_more_iterations_and_converges_in_second_order(name):
    solutions = [solved(problem_of(name, intervals=count), **FAST) for count in (50, 500, 5000)]
    assert solutions[2].iterations <= solutions[0].iterations + 5
    first, second = -np.diff([solution.cost for solution in solutions])
    assert first / second == approx(100, rel=0.3)


def test_shifted_warm_starts_reach_the_cold_solutions_in_a_few_iterations():
    problem = problem_of("van_der_pol")
    solver, noise, iterations = dw.Solver(problem, **FAST), np.random.default_rng(0), []
    plan = solver.solve()
    for _ in range(30):
        x = solve_ivp(problem.dynamics, (0, 0.1), plan.x[0], args=(plan.u[0], ())).y[:, -1] + noise.normal(0, 0.005, 2)
        plan, cold = solver.solve(x0=x, guess=plan, shift=1), solver.solve(x0=x)
        assert plan.success
        assert plan.cost == approx(cold.cost, rel=1e-6)
        iterations.append((plan.iterations, cold.iterations))
    warm, cold = np.median(iterations, axis=0)
    assert warm <= min(3, cold / 2)


def test_own_multipliers_beat_those_of_no_solver():
    problem = problem_of("goddard")
    solver = dw.Solver(problem, **FAST)
    own = solver.solve()
    assert solver.solve(guess=own).iterations <= 2 < solver.solve(guess=dw.solve(problem, **FAST)).iterations
