"""What lies between the engine's samples, against closed forms: peaks of paths and controls, and far breakpoints."""

import numpy as np
import pytest

import dynowrap as dw


def rise(t, x, u, p):
    return [1.0]


@pytest.mark.parametrize(
    ("row", "peak"),
    [
        (lambda x: np.sin(40 * x), 1.0),
        (lambda x: 2 - np.maximum(x - 1 / 3, 5 * (1 / 3 - x)), 2.0),
        (lambda x: np.cos(3000 * np.minimum(x, 1e-3) - 0.5), 1.0),
        (lambda x: 3 * x, 3.0),
    ],
    ids=["smooth", "kink", "beside the start", "at the end"],
)
def test_the_violation_is_the_true_peak_of_a_path(row, peak):
    problem = dw.Problem(rise, [0], 1, intervals=2, constraints=[dw.Path(lambda t, x, u, p: row(x[0]), upper=0.25)])
    assert dw.simulate(problem).violation == pytest.approx(peak - 0.25, abs=1e-8)


@pytest.mark.parametrize(("limits", "excess"), [({"upper": 0.38}, 2 / 27**0.5 - 0.38), ({"rate": 1.5}, 0.5)])
def test_the_violation_is_the_true_extreme_of_a_cubic_control(limits, excess):
    control = dw.Control(lambda t: t - t**3, degree=3, **limits)
    problem = dw.Problem(lambda t, x, u, p: u, [0], 1, intervals=1, controls=[control])
    assert dw.simulate(problem).violation == pytest.approx(excess, abs=1e-12)


def test_a_final_time_far_past_its_guess_meets_a_short_pulse():
    pulse = dw.Signal([0, 500, 500.001], [0, 1e5, 0], kind="hold")
    problem = dw.Problem(
        lambda t, x, u, p: [1 + pulse(t)], [0], dw.Free(1), intervals=1,
        constraints=[dw.Final(lambda t, x, u, p: x[0], equals=1000)],
    )  # fmt: skip
    solution = dw.solve(problem, method="dyno")
    assert solution.success
    assert solution.t[-1] == pytest.approx(900, rel=1e-7)
