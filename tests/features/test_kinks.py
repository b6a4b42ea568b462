"""Optima that sit on the kinks of abs, min, max, norm and branches, or cross them, on the fast path."""

import numpy as np
import pytest
from feature_checks import double_integrator, failed, first_state, integrator, replay, solved, state
from pytest import approx

import dynowrap as dw
from dynowrap._engines.shooting.kinks import Kinks

FAST = {"method": "multiple-shooting"}
# Full thrust for 0.8, a coast and full braking cover 2.56 on fuel of 1.6.
COAST = dw.Problem(
    double_integrator, [0, 0], 4, intervals=100, controls={"thrust": dw.Control(0, -1, 1)},
    running_cost=lambda t, x, u, p: abs(u[0]), constraints=[dw.Final(state, equals=[2.56, 0])],
)  # fmt: skip


@pytest.mark.parametrize(
    "fuel",
    [abs, lambda u: max(u, -u), lambda u: -min(u, -u), lambda u: u if u > 0 else -u],
    ids=["abs", "max", "min", "if"],
)
def test_least_fuel(fuel):
    problem = COAST.replace(running_cost=lambda t, x, u, p: fuel(u[0]))
    solution = solved(problem, **FAST)
    assert (solution.u.shape, solution.control_names) == ((100, 1), ("thrust",))
    assert solution.control([0.4, 2, 3.6]).ravel() == approx([1, 0, -1], abs=1e-6)
    assert (solution.cost, replay(problem, solution, samples=2)[2]) == approx((1.6, 1.6), rel=1e-6)


def test_overrides_and_warm_starts_hold():
    problem = COAST.replace(parameters=[1], running_cost=lambda t, x, u, p: p[0] * abs(u[0]))
    solver = dw.Solver(problem, **FAST)
    solution = solver.solve(x0=[1.12, 0], p=[3], guess=solver.solve())
    assert (solution.success, solution.x[0, 0], solution.cost) == (True, 1.12, approx(3 * 0.8, rel=1e-6))


def test_fuel_as_a_budget():
    budget = dw.Integral(COAST.running_cost, upper=1.6)
    rest = dw.Final(lambda t, x, u, p: x[1], equals=0)
    problem = COAST.replace(running_cost=None, final_cost=first_state, maximize=True, constraints=[rest, budget])
    assert solved(problem, **FAST).cost == approx(2.56, rel=1e-6)


def test_length_of_a_thrust_vector():
    problem = dw.Problem(
        lambda t, x, u, p: [*x[2:], *u], [0, 0, 0, 0], 5, controls=[dw.Control()] * 2,
        running_cost=lambda t, x, u, p: np.linalg.norm(u), constraints=[dw.Final(state, equals=[3, 4, 0, 0])],
    )  # fmt: skip
    assert solved(problem, **FAST).cost == approx(2 * 5 / 4.75, rel=1e-6)  # One push on each end interval.


def test_state_that_comes_to_rest_on_a_kink():
    problem = dw.Problem(integrator, [1], 2, controls=[dw.Control(0, -1, 1)], running_cost=lambda t, x, u, p: abs(x[0]))
    assert solved(problem, **FAST).cost == approx(0.5, rel=2e-5)


def test_state_that_crosses_a_kink():
    problem = dw.Problem(
        lambda t, x, u, p: [u[0] - 0.5 * x[0] - 2 * max(x[0] - 1, 0)], [0], 5, controls=[dw.Control(0, 0, 2)],
        running_cost=lambda t, x, u, p: (x[0] - 1.2) ** 2 + 0.1 * u[0] ** 2,
    )  # fmt: skip
    solution = solved(problem, **FAST)
    assert replay(problem, solution)[2] == approx(solution.cost, rel=1e-5)
    assert solution.cost == approx(solved(problem, method="dyno").cost, rel=1e-5)


def test_branch_has_no_false_minima():
    def room(price):
        return dw.Problem(
            lambda t, x, u, p: (20 + 8 * np.sin(t / 4) - x) / 3 + u, [21], 24, intervals=100,
            controls=dw.Control(0, -3, 3),
            running_cost=lambda t, x, u, p: price(u[0]) + 5 * max(0, abs(x[0] - 21) - 1) ** 2,
        )  # fmt: skip

    branching = solved(room(lambda u: u if u > 0 else -2 * u), **FAST)
    assert branching.cost == approx(solved(room(lambda u: 1.5 * abs(u) - u / 2), **FAST).cost, rel=1e-5)


def test_fuel_that_lightens_the_rocket():
    problem = COAST.replace(
        dynamics=lambda t, x, u, p: [x[1], (u[0] - 0.02 * x[1] * abs(x[1])) / x[2], -0.01 * abs(u[0])], x0=[0, 0, 1],
        tf=12, intervals=50, running_cost=None, final_cost=lambda t, x, u, p: -x[2],
        constraints=dw.Final(lambda t, x, u, p: x[:2], equals=[10, 0]),
    )  # fmt: skip
    solution = solved(problem, **FAST)
    assert replay(problem, solution, samples=2)[1][-1] == approx([10, 0, -solution.cost], abs=1e-4)
    assert solution.control([0.1, 6, 11.9]).ravel() == approx([1, 0, -1], abs=1e-3)


def test_a_stop_reaches_the_rounded_problem():
    assert failed(COAST, dw.Status.STOPPED, callback=lambda now: now.iteration == 70, **FAST).iterations == 70


def test_warm_start_whose_controls_all_rest_on_the_kink():
    problem = COAST.replace(x0=[1, 0], running_cost=lambda t, x, u, p: x @ x + abs(u[0]) / 2, constraints=[])
    solver = dw.Solver(problem, **FAST)
    assert solver.solve(guess=solver.solve(x0=[0.01, 0])).cost == approx(solver.solve().cost, rel=1e-5)


def test_max_iterations_holds_for_all_roundings_together():
    assert failed(COAST, dw.Status.MAX_ITERATIONS, max_iterations=60, **FAST).iterations == 60


def test_roundings_count_on_from_one_another():
    seen = []
    solution = solved(COAST, callback=lambda now: seen.append(now.iteration), **FAST)
    assert seen == list(range(1, solution.iterations + 1))


def test_optimum_on_a_blended_branch_is_not_believed():
    """The blend of u * sign(u) dips below |u|, so its minima are not the problem's."""
    with pytest.warns(dw.SolveWarning):
        solution = dw.solve(COAST.replace(running_cost=lambda t, x, u, p: u[0] * np.sign(u[0])), **FAST)
    assert not solution.success


def test_an_interrupt_while_the_rounded_problem_is_stated_leaves_the_solver_usable(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    solver = dw.Solver(COAST, **FAST)
    with monkeypatch.context() as patch:
        patch.setattr(Kinks, "probe", interrupt)
        with pytest.raises(KeyboardInterrupt):
            solver.solve()
    assert solver.solve().cost == approx(1.6, rel=1e-6)
