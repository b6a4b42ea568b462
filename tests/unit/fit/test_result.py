import pickle

import numpy as np
import pytest
from fit_cases import TIMES, decay, decay_data, noisy
from scipy import optimize, stats

import dynowrap as dw


def curve(t, rate, x0):
    return x0 * np.exp(-rate * t)


@pytest.mark.parametrize(("sigma", "absolute"), [(None, None), (0.1, None), (0.1, False)])
def test_covariance_agrees_with_curve_fit(sigma, absolute):
    data = decay_data(0.05, sigma=sigma)
    options = {"sigma": np.full(20, sigma or 1.0), "absolute_sigma": bool(sigma) and absolute is None}
    _, expected = optimize.curve_fit(curve, TIMES, data.y[:, 0], **options)
    result = dw.fit(decay(x0=dw.Free(1)), data, absolute_sigma=absolute)
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-4)
    assert result.correlation[0, 1] == pytest.approx(expected[0, 1] / np.prod(result.stderr), rel=1e-4)


def test_95_per_cent_intervals_cover_the_truth_as_often():
    problem, truth = decay(x0=dw.Free(1)), np.array([0.7, 2])
    ends = np.array([dw.fit(problem, decay_data(0.05, seed)).intervals() for seed in range(500)])
    coverage = np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1]), axis=0)
    assert np.all((coverage >= 0.93) & (coverage <= 0.97)), coverage


@pytest.mark.parametrize("log", [False, True])
def test_profile_intervals_match_the_closed_form(log):
    data = decay_data(0.4, seed=1)
    y, result = data.y[:, 0], dw.fit(decay(dw.Free(1, log=log), dw.Free(1)), data)

    def excess(rate):
        shape = np.exp(-rate * TIMES)
        return y @ y - (y @ shape) ** 2 / (shape @ shape) - result.cost * (1 + stats.f.ppf(0.9, 1, 18) / 18)

    low, high = optimize.brentq(excess, 0, result.p[0]), optimize.brentq(excess, result.p[0], 10)
    assert high - result.p[0] > 1.2 * (result.p[0] - low)
    assert result.profile("k", 0.9) == pytest.approx((low, high), rel=2e-4)
    assert result.intervals(0.9, profile=True)[0] == pytest.approx((low, high), rel=2e-4)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("rate", [lambda p: p[0] * p[1], lambda p: p[0] + p[1]])
def test_unknowns_that_cannot_be_told_apart_are_named(rate, compile):
    parameters = {"a": dw.Free(1), "b": dw.Free(2), "idle": dw.Free(3)}
    problem = dw.Problem(lambda t, x, u, p: -rate(p) * x, [dw.Free(1)], 5, parameters=parameters)
    result = dw.fit(problem, decay_data(0.02), compile=compile)
    assert result.success and result.undetermined == ("a", "b", "idle")
    assert "a and b cannot be told apart" in result.message and "idle is not identifiable" in result.message
    assert result.stderr[3] == pytest.approx(dw.fit(decay(x0=dw.Free(1)), decay_data(0.02)).stderr[1], rel=1e-4)
    assert "inf" not in result.summary() and "nan" not in result.summary()
    assert result.profile("idle") == (-np.inf, np.inf)


def test_an_unknown_on_its_bound_is_named():
    result = dw.fit(decay(dw.Free(0.3, 0, 0.68), dw.Free(1)), decay_data(0.02))
    assert result.success and result.p[0] == 0.68 and result.at_bound == ("k",)
    assert np.isnan(result.stderr[0]) and np.isfinite(result.stderr[1])
    assert "k is on its upper bound" in result.summary() and "nan" not in result.summary()
    low, high = result.profile("k")
    assert 0.6 < low < high == 0.68


def test_a_poor_fit_says_so():
    assert "less than half" in dw.fit(decay(), (TIMES, np.sin(3 * TIMES))).message
    assert "larger than `sigma`" in dw.fit(decay(), decay_data(0.05, sigma=0.001)).message
    assert "too few measurements" in dw.fit(decay(), ([1], [1])).message


def test_names_stay_text_in_html_and_plots(tmp_path):
    problem = dw.Problem(lambda t, x, u, p: -p * x, {"$\\c$": 2}, 5, parameters={"<b>": dw.Free(1)})
    result = dw.fit(problem, [decay_data(0.05), dw.Experiment(TIMES, noisy(curve(TIMES, 0.7, 1), 0.05), x0=[1])])
    assert "&lt;b&gt;" in result._repr_html_()
    top, _ = result.plot(tmp_path / "fit.png").axes
    line = next(line for line in top.lines if line.get_label() == "experiment 1")
    np.testing.assert_allclose(line.get_ydata(), curve(line.get_xdata(), result.p[0], 1), rtol=1e-6)


def decline(t, x, u, p):
    return -p * x


def test_a_result_keeps_callbacks_that_pickle():
    result = dw.fit(decay().replace(dynamics=decline), decay_data(0.05), compile=False)
    assert pickle.loads(pickle.dumps(result)).profile(0) == result.profile(0)


@pytest.mark.parametrize("compile", [True, False])
def test_results_of_lambdas_pickle(compile):
    result = dw.fit(decay(), decay_data(0.05), compile=compile)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary() == result.summary() and len(copy.plot().axes) == 2
    if compile:
        assert copy.profile(0) == result.profile(0)
    else:
        with pytest.raises(ValueError, match="pickled without"):
            copy.profile(0)
