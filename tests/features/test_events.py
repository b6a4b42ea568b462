"""Events in `simulate` and under the dyno engine."""

import numpy as np
import pytest
from feature_checks import effort, first_state, solved
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import dynowrap as dw

GRAVITY = 9.81
FALL = np.sqrt(2 / GRAVITY)


def ball(restitution, tf, **changes):
    bounce = dw.Event(first_state, lambda t, x, u, p: [x[0], -p[0] * x[1]], direction=-1)
    return dw.Problem(
        lambda t, x, u, p: [x[1], -GRAVITY], [1, 0], tf, parameters=[restitution], events=[bounce], **changes
    )


def height(t, restitution):
    t, half = t + FALL, FALL
    while t > 2 * half:
        t, half = t - 2 * half, restitution * half
    return GRAVITY * t * (half - t / 2)


@pytest.mark.parametrize("compile", [True, False])
def test_bouncing_ball(compile):
    solution = dw.simulate(ball(0.8, 3), compile=compile)
    times = np.linspace(0, 3, 301)
    assert_allclose(solution.state(times)[:, 0], [height(t, 0.8) for t in times], atol=1e-8)


@pytest.mark.parametrize("compile", [True, False])
def test_restitution_is_recovered(compile):
    problem = ball(dw.Free(0.7, 0.5, 1), 1.5, constraints=[dw.Final(first_state, equals=height(1.5, 0.8))])
    solution = solved(problem, method="dyno", compile=compile)
    assert solution.p[0] == approx(0.8, rel=1e-7)


def test_multiple_shooting_refuses_events():
    with pytest.raises(ValueError, match="does not handle events; use method='dyno'"):
        dw.Solver(ball(0.8, 3), method="multiple-shooting")


def test_chattering_ends_with_a_message():
    """The bounces pile up at 3 times the first fall."""
    with pytest.warns(dw.SolveWarning, match="chattering"):
        solution = dw.simulate(ball(0.5, 2))
    assert solution.status == dw.Status.CHATTERING
    assert f"t = {3 * FALL:.3f}"[:-1] in solution.message
    assert solution.state(1.0)[0] == approx(height(1.0, 0.5), abs=1e-8)
    assert np.isnan(solution.state(1.5)).all()


def test_trial_points_that_chatter_only_shorten_the_step():
    problem = ball(dw.Free(0.9, 0, 1), 1.6, final_cost=lambda t, x, u, p: (p[0] - 0.7) ** 2)
    assert solved(problem, method="dyno").p[0] == approx(0.7, abs=1e-5)


def test_event_on_a_grid_point_fires_once():
    dose = dw.Event(lambda t, x, u, p: t - 0.3, lambda t, x, u, p: x + 1)
    solution = dw.simulate(dw.Problem(lambda t, x, u, p: -x, [0], 1, intervals=10, events=[dose]))
    assert solution.x[-1, 0] == approx(np.exp(-0.7), rel=1e-9)


def test_time_of_a_dose_is_optimised():
    dose = dw.Event(lambda t, x, u, p: t - p[0], lambda t, x, u, p: x + 1)
    problem = dw.Problem(
        lambda t, x, u, p: -x, [0], 2, parameters=[dw.Free(0.5, 0.1, 1.9)], events=[dose],
        constraints=[dw.Final(first_state, equals=0.5)],
    )  # fmt: skip
    assert solved(problem, method="dyno").p[0] == approx(2 - np.log(2), rel=1e-7)


def test_poppet_valve_that_hits_its_seat():
    def motion(t, x, u, p):
        return [x[1], u[0] - 40 * (x[0] + 0.2) - 0.8 * x[1]]

    def miss(t, x, u, p):
        return 100 * (x[0] - 0.3) ** 2

    def seat(t, x):
        return x[0]

    seat.terminal, seat.direction = True, -1

    def by_scipy(force):
        t, x, hits = 0.0, [1.0, 0.0], -1
        while t < 0.5:
            run = solve_ivp(lambda t, x: motion(t, x, [force], ()), (t, 0.5), x, events=seat, rtol=1e-11, atol=1e-12)
            t, x, hits = run.t[-1], [max(run.y[0, -1], 1e-14), -0.6 * run.y[1, -1]], hits + 1
        assert hits == 1
        return 0.01 * 0.5 * force**2 + miss(t, x, None, None)

    problem = dw.Problem(
        motion, [1, 0], 0.5, intervals=1, controls=[dw.Control(0, -3, 3)], final_cost=miss,
        running_cost=lambda *point: 0.01 * effort(*point),
        events=[dw.Event(first_state, lambda t, x, u, p: [x[0], -0.6 * x[1]], direction=-1)],
    )  # fmt: skip
    best = minimize_scalar(by_scipy, bounds=(-3, 3), options={"xatol": 1e-6})
    assert solved(problem, method="dyno").cost == approx(best.fun, rel=1e-6)
