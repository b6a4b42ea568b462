"""Ordinary inputs that invite a wrong answer marked as a success, each with its closed form."""

import math

import numpy as np
import pytest

import dynowrap as dw
from dynowrap import Control, Final, Free, Path, Problem


def near(value, rel=1e-3):
    return pytest.approx(value, rel=rel, abs=0)


def ends(index, value):
    return Final(lambda t, x, u, p: x[index], equals=value)


def steered(t, x, u, p):
    return u


def effort(t, x, u, p):
    return u @ u


def clock(t, x, u, p):
    return t


def solved(problem, method):
    solution = dw.solve(problem, method=method)
    assert solution.success, solution.message
    return solution


def test_an_unstable_boundary_layer_meets_its_boundary():
    layer = Problem(lambda t, x, u, p: [x[1], 100 * x[1]], [0, Free(1)], 1, constraints=[ends(0, 1)])
    assert solved(layer, "multiple-shooting").state([0.99, 1])[:, 0] == near([math.exp(-1), 1])


def test_a_long_route_goes_round_a_small_obstacle(method):
    clear = Path(lambda t, x, u, p: (x[0] - 746) ** 2 + (x[1] - 0.1) ** 2, lower=1)
    route = Problem(
        steered, [0, 0], 100, controls=[Control(20), Control()], running_cost=effort,
        constraints=[ends(slice(2), [2000, 0]), clear],
    )  # fmt: skip
    x = solved(route, method).state(np.linspace(0, 100, 400_001))
    assert np.hypot(x[:, 0] - 746, x[:, 1] - 0.1).min() > 0.99


def test_a_short_speed_limit_is_kept(method):
    def limit(position):
        return 20 - 15 * np.exp(-(((position - 73.3) / 0.1) ** 2))

    drive = Problem(
        steered, [0], Free(10, 1, 100), controls=[Control(10, 0, 20)], final_cost=clock,
        constraints=[ends(0, 200), Path(lambda t, x, u, p: u[0] - limit(x[0]), upper=0)],
    )  # fmt: skip
    solution = solved(drive, method)
    t = np.linspace(0, solution.tf, 200_001)
    assert (solution.control(t)[:, 0] - limit(solution.state(t)[:, 0])).max() < 0.01


def test_a_heater_leaves_its_kink(method):
    room = Problem(
        lambda t, x, u, p: [max(0, u[0]) - x[0]], [0], 2, controls=[Control(0, -1, 1)],
        running_cost=lambda t, x, u, p: (x[0] - 1) ** 2,
    )  # fmt: skip
    assert solved(room, method).cost == near((1 - math.exp(-4)) / 2)


def test_a_flat_start_is_left(method):
    flat = Problem(
        lambda t, x, u, p: u**3, [0], 1, controls=[Control()],
        running_cost=lambda t, x, u, p: 0.75 * u[0] ** 4, final_cost=lambda t, x, u, p: -x[0],
    )  # fmt: skip
    assert solved(flat, method).cost == near(-0.25)


def test_a_load_whose_time_a_parameter_shifts_is_met(method):
    load = dw.Signal([0, 37.3, 37.4], [0, 10, 0], kind="hold")
    shifted = Problem(
        lambda t, x, u, p: [u[0] + load(t + p[0])], [0], 100, parameters={"now": 0}, controls=[Control()],
        running_cost=effort, constraints=[ends(0, 2)],
    )  # fmt: skip
    assert solved(shifted, method).cost == near(0.01)


def test_a_state_keeps_its_digits_as_it_decays(method):
    decay = Problem(
        lambda t, x, u, p: -u * x, [1e9], 30, controls=[Control(0.5, 0, 2)], running_cost=effort,
        final_cost=lambda t, x, u, p: 2 * np.log(x[0]),
    )  # fmt: skip
    assert solved(decay, method).cost == near(2 * math.log(1e9) - 30)


def test_a_limit_far_below_the_state_is_no_zero(method):
    steriliser = Problem(
        lambda t, x, u, p: -u * x, [1], 1, controls=[Control(20, 0, 100)], running_cost=effort,
        constraints=[Final(lambda t, x, u, p: x[0], upper=1e-14)],
    )  # fmt: skip
    assert solved(steriliser, method).cost == near(math.log(1e14) ** 2)


def test_a_wave_whose_period_divides_the_intervals_is_not_sampled_in_phase(method):
    forced = Problem(
        lambda t, x, u, p: [u[0] + np.sin(2 * np.pi * t) ** 2], [0], 360, intervals=4, controls=[Control()],
        running_cost=effort, constraints=[ends(0, 360)],
    )  # fmt: skip
    assert solved(forced, method).cost == near(90)


def test_a_limit_on_a_small_motion_about_a_large_offset_holds(method):
    base, speed = 101325, 0.01
    bounce = Problem(
        lambda t, x, u, p: [x[1], u[0]], [base, speed], 1, intervals=5, controls=[Control(degree=1)],
        running_cost=lambda t, x, u, p: (u[0] / speed) ** 2 / 2,
        constraints=[ends(slice(2), [base, -speed]), Path(lambda t, x, u, p: x[0], upper=base + speed * 2 / 15)],
    )  # fmt: skip
    assert solved(bounce, method).cost == near(10 / 3)  # Bryson and Denham's 4 / (9 l).


def test_the_small_part_of_a_cost_is_optimised_too(method):
    pair = Problem(
        steered, [1e5, 1], 1, controls=[Control(0, -2e5, 2e5), Control(0, -2, 2)],
        running_cost=lambda t, x, u, p: x @ x + u @ u,
    )  # fmt: skip
    assert solved(pair, method).x[-1, 1] == near(1 / math.cosh(1), rel=1e-2)


def test_a_least_time_far_below_its_guess_is_found(method):
    lag = Problem(
        lambda t, x, u, p: (u - x) / 1e-10, [0], Free(1, 0), controls=[Control(0.5, 0, 1)], final_cost=clock,
        constraints=[ends(0, 0.5)],
    )  # fmt: skip
    assert solved(lag, method).tf == near(1e-10 * math.log(2))


def test_a_cost_with_a_pole_on_every_path_is_no_success(method):
    crossing = Problem(
        steered, [1], 2, controls=[Control(0, -1, 1)], constraints=[ends(0, -0.7)],
        running_cost=lambda t, x, u, p: u[0] ** 2 + 1e-6 / x[0] ** 2,
    )  # fmt: skip
    with pytest.warns(dw.SolveWarning):
        assert not dw.solve(crossing, method=method).success


def test_a_cost_that_only_falls_for_ever_is_unbounded(method):
    unhurried = Problem(
        lambda t, x, u, p: [x[1], u[0]], [0, 0], Free(1, 0.1), controls=[Control(0, -1, 1)], running_cost=effort,
        constraints=[ends(slice(2), [1, 0])],
    )  # fmt: skip
    with pytest.warns(dw.SolveWarning):
        assert dw.solve(unhurried, method=method).status == dw.Status.UNBOUNDED


def test_a_fit_sees_a_small_motion_on_a_large_offset():
    t = np.linspace(0, 5, 20)
    relaxation = Problem(lambda t, x, u, p: -p * (x - 1e9), [Free(1e9)], 5, parameters=[Free(2)])
    result = dw.fit(relaxation, (t, 1e9 + np.exp(-0.7 * t)))
    assert result.success and result.p[0] == near(0.7)


def test_a_fit_sees_an_infusion_that_parameters_time():
    def plasma(t, x, u, p):
        return [(100 / p[3] if p[2] <= t < p[2] + p[3] else 0) / p[1] - p[0] * x[0]]

    since = np.array([3, 4, 8, 12, 24.0])
    level = 100 / (2 * 0.1 * 30) * -math.expm1(-0.1 * 2) * np.exp(-0.1 * (since - 2))
    patient = Problem(plasma, [0], 60, parameters=[Free(0.2, log=True), Free(20, log=True), 36, 2])
    result = dw.fit(patient, (36 + since, level))
    assert result.success and result.values == near([0.1, 30])


def test_a_fit_sees_a_step_into_a_fast_equilibrium():
    def cell(t, x, u, p):
        return [1000 * (p[0] * (100 if t >= p[2] else 0) - x[0]), 1000 * (1e-3 - x[1]), x[0] * x[1] - p[1] * x[2]]

    since = np.array([0.5, 1, 2, 5, 10, 20])
    response = 0.3 * (1 - 1000 / 999.9 * np.exp(-0.1 * since))
    assay = Problem(cell, [0, 1, 0], 50, parameters=[Free(0.5, log=True), Free(0.2, log=True), 30])
    result = dw.fit(assay, (30 + since, response), observe=lambda t, x, u, p: x[2])
    assert result.success and result.values == near([0.3, 0.1])
