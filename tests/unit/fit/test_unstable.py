"""Models that one integration cannot follow, and states that span many decades."""

import pickle

import numpy as np
import pytest
from fit_cases import noisy

import dynowrap as dw

T = np.linspace(0.05, 1, 20)
WAVE = np.column_stack((np.sin(np.pi * T), np.pi * np.cos(np.pi * T)))
# With p = pi the solution is a sine, beside which a mode grows by a factor of exp(60).
UNSTABLE = dw.Problem(
    lambda t, x, u, p: [x[1], 3600 * x[0] - (3600 + p[0] ** 2) * np.sin(p[0] * t)], [0, np.pi], 1, parameters=dw.Free(1)
)


@pytest.mark.parametrize("columns", [[0, 1], [0]])
def test_a_strongly_unstable_model_is_fitted_in_segments(columns):
    data = dw.Experiment(T, noisy(WAVE, 0.02)[:, columns])
    result = pickle.loads(pickle.dumps(dw.fit(UNSTABLE, data, observe=lambda t, x, u, p: x[columns])))
    assert result.success and "segments" in result.message
    assert result.p[0] == pytest.approx(np.pi, abs=1e-6)
    np.testing.assert_allclose(result.experiments[0].fitted[:-4], WAVE[:-4, columns], atol=1e-3)
    np.testing.assert_allclose(result.profile(0) - result.p, result.intervals()[0] - result.p, rtol=0.05)
    assert np.abs(result._dense()[0].y[:, 0]).max() == pytest.approx(1, abs=1e-3)


def test_single_shooting_admits_that_it_cannot():
    with pytest.warns(dw.SolveWarning):
        assert not dw.fit(UNSTABLE, dw.Experiment(T, noisy(WAVE, 0.02)), method="single-shooting").success


def test_a_chaotic_map():
    orbit = [0.3]
    for _ in range(120):
        orbit.append(3.9 * orbit[-1] * (1 - orbit[-1]))
    problem = dw.Problem(
        lambda t, x, u, p: p * x * (1 - x), [0.3], 120, intervals=120, discrete=True, parameters=dw.Free(3.5, 0, 4)
    )
    result = dw.fit(problem, dw.Experiment(np.arange(121), noisy(np.array(orbit), 0.01)))
    assert result.success and abs(result.p[0] - 3.9) < 3 * result.stderr[0] < 0.01


def test_growth_over_nine_decades():
    exact = 1.25 * np.exp(20 * T) - 0.25
    problem = dw.Problem(lambda t, x, u, p: p[0] * x + p[1], [1], 10, parameters=[dw.Free(1.5, 0), dw.Free(1, 0)])
    result = dw.fit(problem, dw.Experiment(10 * T, noisy(exact, 1e3)))
    assert result.success and (np.abs(result.p - [2, 0.5]) < 3 * result.stderr).all()
    assert "2 to 2" not in result.summary()


def test_a_logarithm_of_decay_over_fifteen_decades():
    t, logarithms = 30 * T, noisy(14 - 36 * T, 0.1)
    problem = dw.Problem(lambda t, x, u, p: -p * x, [dw.Free(1e5, log=True)], 30, parameters=dw.Free(1, 0))
    result = dw.fit(problem, dw.Experiment(t, logarithms), observe=lambda t, x, u, p: np.log(x))
    assert result.success and "segments" not in result.message
    np.testing.assert_allclose([-result.p[0], np.log(result.x0[0])], np.polyfit(t, logarithms, 1), rtol=1e-6)


def test_gaps_between_segments_do_not_hide_a_wrong_model():
    problem = dw.Problem(lambda t, x, u, p: p, [1e6], 1, parameters=dw.Free(1))
    result = dw.fit(problem, dw.Experiment(T, 1e6 + 0.1 * np.sin(20 * T)))
    assert result.cost > 0.09 and "segments" not in result.message
