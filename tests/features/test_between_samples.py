"""What a model does between the points where an integrator happens to look."""

import math
import warnings

import numpy as np
import pytest

import dynowrap as dw


def delivered(rate, tf, parameters=(), **options):
    solution = dw.simulate(dw.Problem(lambda t, x, u, p: [rate(t, p)], [0], tf, parameters=parameters), **options)
    assert solution.success, solution.message
    return solution.x[-1, 0]


@pytest.mark.parametrize("width", [1, 1e-2, 1e-4])
def test_a_smooth_pulse_of_any_width_is_found(width):
    total = delivered(lambda t, p: np.exp(-(((t - 1342.8) / width) ** 2)), 3600)
    assert total == pytest.approx(width * math.sqrt(math.pi), rel=1e-5)


def test_a_small_pulse_shows_on_a_large_smooth_motion():
    total = delivered(lambda t, p: math.cos(t) + 10 / math.cosh(min(abs(t - 2.345) / 1e-4, 300)) ** 2, 2 * math.pi)
    assert total == pytest.approx(2e-3, rel=1e-3)


def test_a_window_that_a_wave_opens_is_found():
    total = delivered(lambda t, p: 1 if np.sin(2 * np.pi * t / 24 + 0.4) > np.cos(np.pi * 0.1 / 24) else 0, 239)
    assert total == pytest.approx(1, rel=1e-4)


def test_an_infusion_that_parameters_time_delivers_its_dose():
    assert delivered(lambda t, p: 100 / p[1] if p[0] <= t < p[0] + p[1] else 0, 72, [24, 0.5]) == pytest.approx(100)


def test_a_thin_wall_in_a_state_is_found():
    wall = dw.Problem(lambda t, x, u, p: [1 + x[0], 1e5 if 5 < x[0] < 5.00006 else 0], [0, 0], 3)
    assert dw.simulate(wall).x[-1, 1] == pytest.approx(1e5 * math.log(6.00006 / 6), rel=1e-4)


@pytest.mark.parametrize(("width", "compile"), [(1, True), (1e-3, True), (3, False)])
def test_an_event_fires_in_a_short_window(width, compile):
    alarm = dw.Event(lambda t, x, u, p: np.exp(-(((t - 1342.8) / width) ** 2)) - 0.5, lambda t, x, u, p: x + 1)
    counter = dw.Problem(lambda t, x, u, p: [0], [0], 3600, events=[alarm])
    assert dw.simulate(counter, compile=compile).x[-1, 0] == 2


def test_a_weak_pole_is_not_stepped_over():
    with pytest.warns(dw.SolveWarning):
        solution = dw.simulate(dw.Problem(lambda t, x, u, p: [1 + 1e-9 / (t - 0.6180339) ** 2], [0], 1))
    assert not solution.success and "0.618" in solution.message


def test_a_narrow_breach_of_a_path_shows_in_the_violation():
    spike = dw.Path(lambda t, x, u, p: 3 * np.exp(-(((x[0] - 0.7345) / 1e-6) ** 2)), upper=1)
    assert dw.simulate(dw.Problem(lambda t, x, u, p: [1], [0], 1, constraints=[spike])).violation == pytest.approx(2)


def test_callbacks_are_audited_down_to_a_thousandth_of_the_horizon():
    for start in np.random.default_rng(0).uniform(1, 47, 5):
        total = delivered(lambda t, p, start=start: 1 / 0.048 if start <= t < start + 0.048 else 0, 48, compile=False)
        assert total == pytest.approx(1, rel=1e-4)


def test_max_step_makes_callbacks_meet_a_narrower_pulse():
    def pulse(t, p):
        return 250 if 13.1 <= t < 13.104 else 0

    assert delivered(pulse, 48, compile=False, max_step=0.003) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("max_step", [0, -1, math.nan, "1"])
def test_a_max_step_that_is_no_length_is_refused(max_step):
    with pytest.raises((TypeError, ValueError), match="max_step"):
        delivered(lambda t, p: 1, 1, max_step=max_step)


def test_a_motion_about_an_offset_keeps_its_digits():
    spring = dw.Problem(lambda t, x, u, p: [x[1], 101325 - x[0]], [101325.01, 0], 10)
    assert dw.simulate(spring).x[-1, 0] - 101325 == pytest.approx(0.01 * math.cos(10), rel=1e-5)


def test_a_state_that_decays_and_comes_back_keeps_its_digits():
    dip = dw.Problem(lambda t, x, u, p: -30 * math.cos(t) * x, [1], math.pi)
    assert dw.simulate(dip).x[-1, 0] == pytest.approx(1, rel=1e-5)


def test_a_dose_at_the_start_is_not_dropped_in_silence():
    doses = [dw.Event(lambda t, x, u, p, at=at: t - at, lambda t, x, u, p: [x[0] + 10]) for at in (0, 12)]
    with pytest.warns(UserWarning, match="zero at t0"):
        dw.simulate(dw.Problem(lambda t, x, u, p: [0], [0], 24, events=doses))


def test_a_ball_that_starts_on_the_floor_gets_no_warning():
    floor = dw.Event(lambda t, x, u, p: x[0], lambda t, x, u, p: [x[0], -0.9 * x[1]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert dw.simulate(dw.Problem(lambda t, x, u, p: [x[1], -10], [0, 5], 1.5, events=[floor])).success


def test_max_step_bounds_the_steps_of_a_solve_and_of_a_fit():
    times = []

    def decay(t, x, u, p):
        times.append(t)
        return [-p[0] * x[0]]

    problem = dw.Problem(decay, [dw.State(1, end=0.5)], 1, intervals=1, parameters=[dw.Free(1)])
    assert dw.solve(problem, method="multiple-shooting", max_step=0.01).p == pytest.approx([np.log(2)], rel=1e-7)
    times.clear()
    fitted = dw.fit(problem.replace(x0=[1]), ([1.0, 0.5], [0.5, 0.5**0.5]), compile=False, max_step=2e-4)
    assert fitted.p == pytest.approx([np.log(2)], rel=1e-6)
    assert np.diff(np.unique(times)).max() <= 2e-4
