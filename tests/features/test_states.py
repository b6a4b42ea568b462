"""`State`, names in functions and results, and a final time that is left out."""

import math

import numpy as np
import pytest
from feature_checks import double_integrator, effort, integrator
from pytest import approx

import dynowrap as dw


def cart(limit=math.inf, **more):
    """Bryson and Denham's problem, whose cost is 4 / (9 limit) for a limit under a sixth, and else 2 from a quarter."""
    return dw.Problem(
        lambda t, x, u, p: {"speed": u["force"] / p["mass"], "place": x["speed"]},
        {"place": dw.State(0, upper=limit, end=0, **more), "speed": dw.State(1, end=-1)}, 1, intervals=9,
        controls={"force": dw.Control(degree=1)}, parameters={"mass": 1.0},
        running_cost=lambda t, x, u, p: u["force"] ** 2 / 2,
    )  # fmt: skip


@pytest.mark.parametrize(("limit", "cost"), [(1 / 9, 4), (0.3, 2), (math.inf, 2)])
def test_bounds_and_ends_by_name(limit, cost, options):
    solution = dw.solve(cart(limit), **options)
    assert solution.success and solution.cost == approx(cost, rel=1e-4)
    assert solution.state(np.linspace(0, 1, 999))[:, 0].max() <= limit + 1e-6
    assert [solution["place"][-1], solution["speed"][-1]] == approx([0, -1], abs=1e-6)


@pytest.mark.parametrize("guess", [0.1, [0, 0.1, 0], lambda t: t * (1 - t)])
def test_every_form_of_guess(guess, method):
    assert dw.solve(cart(1 / 9, guess=guess), method=method).cost == approx(4, rel=1e-4)


@pytest.mark.parametrize("side", [-1, 1])
def test_the_guess_chooses_the_way_round_an_obstacle(side, method):
    problem = dw.Problem(
        lambda t, x, u, p: u, [dw.State(-2, end=2, guess=[-2, 2]), dw.State(0, end=0, guess=[0, 2 * side, 0])], 1,
        intervals=10, controls=[dw.Control(), dw.Control()], running_cost=lambda t, x, u, p: u @ u,
        constraints=[dw.Path(lambda t, x, u, p: x @ x, lower=1)],
    )  # fmt: skip
    assert side * dw.solve(problem, method=method).state(0.5)[1] >= 1 - 1e-6


def test_a_path_on_a_bare_state_is_its_bound():
    bounded = dw.solve(cart(1 / 9), method="multiple-shooting")
    problem = cart().replace(constraints=[dw.Path(lambda t, x, u, p: x["place"], upper=1 / 9)])
    solution = dw.solve(problem, method="multiple-shooting")
    assert (solution.cost, solution.iterations) == (bounded.cost, bounded.iterations)


def test_a_bound_that_is_never_met_costs_no_iteration():
    free, bounded = (dw.solve(cart(limit), method="multiple-shooting") for limit in (math.inf, 5))
    assert bounded.iterations == free.iterations


def test_a_conflict_names_the_bound(method):
    problem = dw.Problem(
        integrator, {"level": dw.State(0, upper=1)}, 1, controls=[dw.Control()], running_cost=effort,
        constraints=[dw.At(0.5, lambda t, x, u, p: x[0], equals=2, name="peak")],
    )  # fmt: skip
    with pytest.warns(dw.SolveWarning, match="peak.*bounds of level"):
        assert dw.solve(problem, method=method).status == dw.Status.INFEASIBLE


def test_results_by_name_and_as_a_table():
    solution = dw.solve(cart(), method="multiple-shooting")
    assert solution["mass"] == 1 and solution["force"] == approx(-2, rel=1e-6)
    table = solution.to_dataframe()
    assert (table.index.name, list(table)) == ("t", ["place", "speed", "force"])
    assert table["speed"].to_numpy() == approx(1 - 2 * table.index.to_numpy(), abs=1e-6)
    with pytest.raises(KeyError, match="plaice"):
        solution["plaice"]


@pytest.mark.parametrize("compile", [True, False])
def test_a_jump_names_only_what_it_changes(compile):
    kick = dw.Event(lambda t, x, u, p: t - 0.5, jump=lambda t, x, u, p: {"v": x["v"] + 2})
    problem = dw.Problem(lambda t, x, u, p: {"s": x["v"], "v": 0}, {"s": 0, "v": 1}, 1, events=[kick])
    assert dw.simulate(problem, compile=compile).x[-1] == approx([2, 3])


@pytest.mark.parametrize(
    ("dynamics", "error", "words"),
    [
        (lambda t, x, u, p: [x["c"], 0], KeyError, "no entry 'c'"),
        (lambda t, x, u, p: {"a": 1}, ValueError, "needs a value for 'b'"),
        (lambda t, x, u, p: {"a": 1, "b": 1, "c": 1}, ValueError, "no state 'c'"),
        (lambda t, x, u, p: [x[::-1]["a"], 0], KeyError, "lost by slicing"),
    ],
)
def test_a_wrong_name_is_told(dynamics, error, words):
    with pytest.raises(error, match=words):
        dw.simulate(dw.Problem(dynamics, {"a": 0, "b": 0}, 1))


@pytest.mark.parametrize(
    "arguments", [{"start": 2, "upper": 1}, {"start": 0, "lower": 0, "end": -1}, {"start": 0, "guess": []}]
)
def test_a_state_that_contradicts_itself_is_refused(arguments):
    with pytest.raises(ValueError, match="State"):
        dw.State(**arguments)


def test_a_fit_takes_its_horizon_from_the_data():
    problem = dw.Problem(lambda t, x, u, p: -p["k"] * x, {"c": dw.State(1, lower=0)}, parameters={"k": dw.Free(1)})
    t = np.linspace(0, 4, 9)
    assert dw.fit(problem, (t, np.exp(-0.3 * t))).p == approx([0.3], rel=1e-6)
    with pytest.raises(ValueError, match="`tf` is missing"):
        dw.simulate(problem)


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_a_callback_sees_no_control_outside_its_bounds(degree):
    seen = []

    def watched(t, x, u, p):
        seen.append(u[0])
        return double_integrator(t, x, u, p)

    problem = dw.Problem(
        watched, [dw.State(0, end=0.2), dw.State(0, end=0)], 1, intervals=3,
        controls=[dw.Control(0, -1, 1, degree=degree)], running_cost=effort,
    )  # fmt: skip
    dw.solve(problem, method="dyno", compile=False)
    assert -1 <= min(seen) < -0.8 and 0.8 < max(seen) <= 1


@pytest.mark.parametrize("form", [{"discrete": True}, {"tf": 3}])
def test_a_running_cost_is_never_called_at_the_final_time(form, options):
    price, discrete = np.array([1, 2, 4]), "discrete" in form
    problem = dw.Problem(
        lambda t, x, u, p: u + discrete * x, [dw.State(0, end=1)], intervals=3, **form,
        controls=[dw.Control(0, -1, 1, degree=0 if discrete else 2)],
        running_cost=lambda t, x, u, p: price[int(t)] * u[0] ** 2,
    )  # fmt: skip
    solution = dw.solve(problem, **options)
    assert solution.cost == approx(4 / 7, rel=1e-6) and solution.compiled == options.get("compile", True)


def test_the_historical_engines_take_names_and_states():
    aimed = dw.Problem(
        lambda t, x, u, p: {"y": -p["k"] * x["y"]}, {"y": dw.State(1, end=0.5)}, 1, parameters={"k": dw.Free(1)}
    )
    assert dw.solve(aimed, method="seek")["k"] == approx(math.log(2), rel=1e-4)
    regulator = dw.Problem(
        lambda t, x, u, p: {"y": u["v"]}, {"y": dw.State(1, guess=[1, 0.6])}, 1, controls={"v": dw.Control()},
        running_cost=lambda t, x, u, p: x["y"] ** 2 + u["v"] ** 2,
    )  # fmt: skip
    assert dw.solve(regulator, method="ipf1").cost == approx(math.tanh(1), rel=1e-3)
    with pytest.raises(ValueError, match="cannot take"):
        dw.solve(regulator.replace(x0={"y": dw.State(1, lower=0)}), method="ipf1")
