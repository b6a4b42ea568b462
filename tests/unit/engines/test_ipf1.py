"""`solve(method="ipf1")`, against closed forms, SciPy's integrator and the DYNO engine."""

import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dynowrap as dw

OSCILLATOR = dw.Problem(
    lambda t, x, u, p: [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]],
    [0, 1],
    5,
    intervals=10,
    controls=[dw.Control()],
    running_cost=lambda t, x, u, p: x @ x + u @ u,
)
CART = dw.Problem(
    lambda t, x, u, p: [x[1], u[0]],
    [2, 2],
    2,
    intervals=3,
    controls=[dw.Control(degree=1, continuous=True)],
    running_cost=lambda t, x, u, p: u[0] ** 2,
    final_cost=lambda t, x, u, p: 12 * x[0] - 10 * x[1],
)


def test_states_and_cost_are_those_of_the_true_equations():
    solution = dw.solve(OSCILLATOR, method="ipf1")
    assert (solution.success, solution.method) == (True, "ipf1")

    def with_cost(t, y, u):
        return [*OSCILLATOR.dynamics(t, y, u, None), OSCILLATOR.running_cost(t, y[:2], u, None)]

    y = [0, 1, 0]
    for i, u in enumerate(solution.u):
        y = solve_ivp(with_cost, solution.t[i : i + 2], y, args=(u,), rtol=1e-10, atol=1e-12).y[:, -1]
        assert_allclose(solution.x[i + 1], y[:2], atol=1e-6)
    assert solution.cost == pytest.approx(y[2], abs=1e-6)


@pytest.mark.parametrize("compile", [True, False])
def test_a_linear_control_against_the_closed_form(compile):
    solution = dw.solve(CART, method="ipf1", compile=compile)
    assert solution.success
    assert solution.cost == pytest.approx(26, abs=1e-6)
    assert_allclose(solution.u[:, 0], 6 * solution.t[:-1] - 7, atol=1e-4)


def driven(t, x, u, p, feed=dw.Signal([0, 1.234, 3.1], [0, 1, -0.5], kind="hold")):  # noqa: B008
    return [feed(t) - p[0] * x[0] + u[0], x[0] - x[1]]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"controls": [dw.Control(degree=3)], "intervals": [1, 2.5, 1.5]},
        {"controls": [dw.Control(degree=2, continuous=True), dw.Control(1)], "t0": 1},
        {"running_cost": lambda t, x, u, p: -(x @ x + u @ u), "maximize": True},
        {"final_cost": lambda t, x, u, p: (x[0] + u[0] - t) ** 2},
        {"dynamics": driven, "parameters": [2], "x0": lambda p: [p[0], 0]},
        {"dynamics": lambda t, x, u, p: [8 * x[1], u[0] - 8 * x[0] - x[1]], "intervals": 2},
        {"controls": []} | {"dynamics": lambda t, x, u, p: -x},
    ],
)
def test_it_finds_the_optimum_that_dyno_finds(changes):
    problem = OSCILLATOR.replace(**changes)
    ours, theirs = dw.solve(problem, method="ipf1"), dw.solve(problem, method="dyno", tol=1e-9, rtol=1e-10, atol=1e-11)
    assert ours.success
    assert ours.cost == pytest.approx(theirs.cost, rel=3e-6)


@pytest.mark.parametrize(("cost_unit", "control_unit"), [(1e-8, 1), (1e6, 1), (1, 1e3)])
def test_units_do_not_fake_convergence(cost_unit, control_unit):
    problem = CART.replace(
        dynamics=lambda t, x, u, p: [x[1], u[0] / control_unit],
        running_cost=lambda t, x, u, p: cost_unit * (u[0] / control_unit) ** 2,
        final_cost=lambda t, x, u, p: cost_unit * (12 * x[0] - 10 * x[1]),
    )
    solution = dw.solve(problem, method="ipf1")
    assert solution.success
    assert solution.cost == pytest.approx(26 * cost_unit, rel=1e-5)


def test_a_limit_returns_a_true_trajectory_from_which_to_continue():
    with pytest.warns(dw.SolveWarning):
        early = dw.solve(OSCILLATOR, method="ipf1", max_iterations=30)
    assert (early.status, early.iterations) == (dw.Status.MAX_ITERATIONS, 30)
    assert early.cost == pytest.approx(dw.simulate(OSCILLATOR, u=early.u).cost, rel=1e-5)
    assert dw.solve(OSCILLATOR, method="ipf1", guess=early).cost < early.cost


def test_an_unbounded_problem_fails():
    with pytest.warns(dw.SolveWarning):
        assert dw.solve(CART.replace(running_cost=None), method="ipf1").status == dw.Status.UNBOUNDED


def test_equations_without_a_solution_fail_although_p_has_a_minimum():
    problem = OSCILLATOR.replace(dynamics=lambda t, x, u, p: [u[0], x[1] ** 2])
    with pytest.warns(dw.SolveWarning):
        assert not dw.solve(problem, method="ipf1", max_iterations=2000).success


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"constraints": [dw.Path(lambda t, x, u, p: x[0], lower=-0.25)]}, "constraints"),
        ({"controls": [dw.Control(upper=1)]}, "bounds"),
        ({"controls": [dw.Control(rate=(-1, 1))]}, "rates"),
        ({"tf": dw.Free(5, 1, 9)}, "free times"),
        ({"parameters": [dw.Free(1)]}, "free parameters"),
        ({"x0": [0, dw.Free(1)]}, "free initial"),
        ({"algebraic": 1}, "algebraic"),
        ({"discrete": True}, "discrete"),
        ({"events": [dw.Event(lambda t, x, u, p: x[1])]}, "events"),
    ],
)
def test_what_it_cannot_honour_is_refused_with_a_method_that_can(changes, word):
    with pytest.raises(ValueError, match=f"{word}.*method='(dyno|multiple-shooting)'"):
        dw.solve(OSCILLATOR.replace(**changes), method="ipf1")
