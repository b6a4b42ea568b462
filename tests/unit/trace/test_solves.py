"""Traced and untraced models through the public interface."""

import math
from itertools import product

import numpy as np
import pytest

import dynowrap as dw


def steering(dynamics):
    return dw.Problem(
        dynamics=dynamics,
        x0=[0.0],
        tf=2,
        intervals=4,
        controls=[dw.Control(0.1)],
        running_cost=lambda t, x, u, p: u[0] ** 2,
        constraints=[dw.Final(lambda t, x, u, p: x, equals=3)],
    )


def late_gain(t, x, u, p):
    dx = np.zeros(1)
    dx[0] = u[0] if t < 1 else math.sqrt(2) * u[0]
    return dx


def test_a_callback_gives_the_answer_of_the_trace(method):
    fast = dw.solve(steering(late_gain), method=method)
    with pytest.warns(dw.TraceWarning, match=r"`dynamics` could not be traced.*test_solves.py") as caught:
        slow = dw.solve(steering(lambda t, x, u, p: late_gain(float.fromhex(t.hex()), x, u, p)), method="dyno")
    assert (fast.compiled, slow.compiled, len(caught)) == (True, False, 1)
    assert [fast.cost, slow.cost] == pytest.approx([3, 3], rel=1e-5)  # 3^2 over the integral of the squared gain.


@pytest.mark.parametrize("limited", [lambda t, x: t > 1.5, lambda t, x: x[0] > 2])
def test_an_exception_on_a_traced_path_reaches_the_caller(limited, method):
    error = LookupError("off the chart")

    def dynamics(t, x, u, p):
        if limited(t, x):
            raise error
        return u

    with pytest.raises(LookupError) as caught:
        dw.solve(steering(dynamics), method=method)
    assert caught.value is error


def test_a_guard_that_the_answer_respects_stays_compiled(method):
    def dynamics(t, x, u, p):
        assert x[0] > -1
        return u

    solution = dw.solve(steering(dynamics), method=method)
    assert solution.compiled
    assert solution.cost == pytest.approx(4.5, rel=1e-6)


PULSE = dw.Signal([0, 0.7, 0.7001], [0, 1e4, 0], kind="hold")


def coded_pulse(t):
    return 1e4 if abs(t - 0.7) < 5e-5 else 0


@pytest.mark.parametrize(
    ("pulse", "method", "compile"),
    [*product([PULSE, coded_pulse], ["multiple-shooting", "dyno"], [True]), (PULSE, "dyno", False)],
)
def test_a_short_pulse_is_not_skipped(pulse, method, compile):
    solution = dw.solve(steering(lambda t, x, u, p: u + pulse(t)), method=method, compile=compile)
    np.testing.assert_allclose(solution.u, 1, rtol=1e-5)
