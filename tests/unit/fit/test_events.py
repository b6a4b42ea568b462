import numpy as np
import pytest
from fit_cases import ball_height, noisy
from scipy.integrate import solve_ivp

import dynowrap as dw

TIMES = np.linspace(0.02, 3, 120)


def height(t, x, u, p):
    return x[0]


def ball(restitution, gravity=9.81):
    bounce = dw.Event(height, lambda t, x, u, p: [x[0], -p[0] * x[1]], direction=-1)
    return dw.Problem(lambda t, x, u, p: [x[1], -p[1]], [1, 0], 3, parameters=[restitution, gravity], events=[bounce])


@pytest.mark.parametrize(("guess", "compile"), [(0.1, True), (0.5, True), (0.99, True), (0.85, False)])
def test_the_restitution_of_a_ball(guess, compile):
    problem = ball(dw.Free(guess, 0, 1), dw.Free(9))
    result = dw.fit(problem, (TIMES, ball_height(TIMES, 0.8)), observe=height, compile=compile)
    assert result.success
    np.testing.assert_allclose(result.p, [0.8, 9.81], rtol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_the_error_of_the_restitution_matches_the_closed_form(seed):
    data = dw.Experiment(TIMES, noisy(ball_height(TIMES, 0.8), 0.02, seed), sigma=0.02)
    result = dw.fit(ball(dw.Free(0.7, 0, 1)), data, observe=height)
    slope = (ball_height(TIMES, result.p[0] + 1e-9) - ball_height(TIMES, result.p[0] - 1e-9)) / 2e-9
    assert result.stderr[0] == pytest.approx(0.02 / np.linalg.norm(slope), rel=1e-3)
    assert abs(result.p[0] - 0.8) < 4 * result.stderr[0]


def test_endless_chattering_ends_with_a_message():
    with pytest.warns(dw.SolveWarning, match=r"chattering.* at t = 1\.35") as caught:
        result = dw.fit(ball(dw.Free(0.5, 0.4, 0.5)), (TIMES, ball_height(TIMES, 0.8)), observe=height)
    assert result.status == dw.Status.CHATTERING and len(caught) == 1


def poppet(t, x, u, p):
    """Lift, speed, pressure, and 1 while the valve is open. The seat stops the poppet dead."""
    lift, speed, pressure, is_open = x
    return [speed, is_open * (pressure - 1 - p[0] * lift - p[1] * speed), 0.3 - 4 * lift * np.sqrt(pressure) - speed, 0]


def poppet_by_scipy(p, times):
    seated, cracks = (lambda t, x: x[0]), (lambda t, x: x[2] - 1)
    seated.terminal, seated.direction, cracks.terminal, cracks.direction = True, -1, True, 1
    t, x, rows, impacts = 0.0, [0.3, 0, 1.2, 1], [], 0
    while t < times[-1]:
        event = seated if x[3] else cracks
        part = solve_ivp(
            lambda t, x: poppet(t, x, (), p), (t, times[-1]), x, "DOP853", None, True, event, rtol=1e-11, atol=1e-13
        )
        rows += [part.sol(time) for time in times[(times > t) & (times <= part.t[-1])]]
        impacts += bool(x[3] and part.status)
        t, x = part.t[-1], [0, 0, part.y[2, -1], float(not x[3] or part.y[2, -1] > 1)]
    return np.array(rows), impacts


def test_a_poppet_valve_that_hits_its_seat():
    times, truth = np.linspace(0.1, 15, 100), [2.0, 0.4]
    states, impacts = poppet_by_scipy(truth, times)
    assert impacts >= 2
    seat = dw.Event(height, lambda t, x, u, p: [0, 0, x[2], np.where(x[2] > 1, 1, 0)], direction=-1)
    crack = dw.Event(lambda t, x, u, p: x[2] - 1, lambda t, x, u, p: [x[0], x[1], x[2], 1], direction=1)
    problem = dw.Problem(poppet, [0.3, 0, 1.2, 1], 15, parameters=[dw.Free(1, 0), dw.Free(1, 0)], events=[seat, crack])
    result = dw.fit(problem, (times, states[:, [0, 2]]), observe=lambda t, x, u, p: [x[0], x[2]])
    assert result.success and "differences" not in result.message
    np.testing.assert_allclose(result.p, truth, rtol=1e-6)


def test_an_untraced_dae_whose_state_is_reset_to_its_start_at_zero():
    def charging(t, x, u, p):
        return [p[0] * x[1], x[1] + x[1] ** 3 - (2 - x[0]) - (2 - x[0]) ** 3]

    fires = dw.Event(lambda t, x, u, p: x[0] - 1, lambda t, x, u, p: [0, x[1]], direction=1)
    problem = dw.Problem(charging, [0, 0], 3, algebraic=1, parameters=dw.Free(0.41), events=[fires])
    data = dw.Experiment(TIMES[::5], 2 - 2 * np.exp(-0.4 * (TIMES[::5] % (np.log(2) / 0.4))))
    result = dw.fit(problem, data, observe=height, compile=False, method="single-shooting")
    assert result.success and result.p[0] == pytest.approx(0.4, rel=1e-6)
