"""The event locator, consistent values of a model and restarts, reached through `simulate`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynowrap as dw

GRAVITY = 10.0


def ball(restitution, tf, *, floor=0.0, direction=0, x0=(5.0, 0.0), algebraic=False):
    """Dropped from 5 m it lands at t = 1. If `algebraic`, the floor is felt through an algebraic unknown."""

    def dynamics(t, x, u, p):
        return [x[1], -GRAVITY, *([x[2] ** 3 + x[2] - x[0]] if algebraic else [])]

    bounce = dw.Event(
        lambda t, x, u, p: x[2 if algebraic else 0] - floor,
        lambda t, x, u, p: [x[0], -restitution * x[1], *x[2:]],
        direction,
    )
    start = [x0[0] + floor, x0[1], *[0.0] * algebraic]
    return dw.Problem(dynamics, start, tf, intervals=1, events=[bounce], algebraic=int(algebraic))


def count_events(conditions, tf, direction=0, intervals=1):
    """How often each condition of (t, x) fires while x[0] = t."""

    def counting(k, condition):
        step = np.eye(len(conditions) + 1)[k + 1]
        return dw.Event(lambda t, x, u, p: condition(t, x), lambda t, x, u, p: x + step, direction)

    events = [counting(k, condition) for k, condition in enumerate(conditions)]
    rest = [0.0] * len(conditions)
    problem = dw.Problem(lambda t, x, u, p: [1.0, *rest], [0.0, *rest], tf, intervals=intervals, events=events)
    solution = dw.simulate(problem)
    assert solution.success, solution.message
    return solution.x[-1, 1:].round().tolist()


@pytest.mark.parametrize("options", [{}, {"direction": -1}, {"floor": 100.0}, {"algebraic": True}], ids=str)
def test_no_bounce_is_missed_or_counted_twice(options):
    flights = 2 * 0.5 ** np.arange(1, 8)
    solution = dw.simulate(ball(0.5, 1 + flights[:-1].sum() + flights[-1] / 2, **options), rtol=1e-11, atol=1e-11)
    apex = GRAVITY * flights[-1] ** 2 / 8
    assert_allclose(solution.x[-1, :2], [options.get("floor", 0) + apex, 0], atol=1e-6)


def test_a_start_on_the_floor_is_no_event():
    assert_allclose(dw.simulate(ball(0.5, 1.25, x0=(0.0, 5.0))).x[-1], [0.3125, 0], atol=1e-8)


@pytest.mark.parametrize("options", [{"direction": -1}, {"floor": 100.0}, {"algebraic": True}], ids=str)
@pytest.mark.parametrize("restitution", [0, 0.01, 0.8])
def test_a_ball_never_falls_through_the_floor(restitution, options):
    with pytest.warns(dw.SolveWarning):
        assert dw.simulate(ball(restitution, 10, **options)).status == dw.Status.CHATTERING


@pytest.mark.parametrize(("direction", "count"), [(0, 159), (1, 79), (-1, 80)])
def test_a_condition_much_faster_than_the_state(direction, count):
    assert count_events([lambda t, x: np.sin(50 * t)], 10, direction) == [count]


def test_a_brief_dip_within_one_step():
    assert count_events([lambda t, x: (x[0] - 7.3) ** 2 - 1e-8], 10) == [2]


@pytest.mark.parametrize("intervals", [1, 4])
def test_simultaneous_events_each_fire_once(intervals):
    conditions = [lambda t, x: t - 1, lambda t, x: 1 - t, lambda t, x: x[0] - 1]
    assert count_events(conditions, 2, intervals=intervals) == [1, 1, 1]


def test_a_condition_that_leaps_across_zero():
    assert count_events([lambda t, x: np.where(np.sin(t + 0.5) > 0, 1.0, -1.0)], 10) == [3]


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_algebraic_values_follow_each_jump_of_the_control(unit, compile):
    u = np.array([1.0, 1e4, 1e-3, 50])
    problem = dw.Problem(
        lambda t, x, u, p: [x[1] / unit, np.exp(x[1] / unit) - u[0]],
        [0, 0],
        4,
        intervals=4,
        controls=[dw.Control(1)],
        algebraic=1,
    )
    solution = dw.simulate(problem, u=u[:, None], compile=compile)
    assert_allclose(solution.x[1:, 0], np.cumsum(np.log(u)), atol=1e-6)


def test_an_algebraic_equation_that_jumps_with_the_state():
    problem = dw.Problem(
        lambda t, x, u, p: [x[1], x[1] - np.where(x[0] > 1, 3, 1)], [0, 0], 2, intervals=3, algebraic=1
    )
    assert_allclose(dw.simulate(problem).x[-1], [4, 3], rtol=1e-6)
