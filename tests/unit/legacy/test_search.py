import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from dynowrap import Status, legacy
from dynowrap.legacy._examples import axelsson

FIBONACCI = [0, 1, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 233, 377]
GOLDEN = (math.sqrt(5) - 1) / 2


def test_the_motor_of_the_report():
    assert [check for check in axelsson.checks() if not check.passed] == []


@pytest.mark.parametrize("n", range(1, 13))
@pytest.mark.parametrize("minimum", [2, 2.3141, 4.9, 5])
def test_fibonacci_starts_and_ends_as_theory_says(n, minimum):
    result = legacy.search(lambda x: abs(x - minimum), (2, 5), evaluations=n)
    assert (result.success, result.nfev) == (True, n)
    assert result.history[0, 0] == pytest.approx(2 + 3 * FIBONACCI[n + 1] / FIBONACCI[n + 2])
    assert np.diff(result.interval) == pytest.approx(3 * 2 / FIBONACCI[n + 2])
    assert result.interval[0] <= minimum <= result.interval[1]


def test_the_golden_rate_lasts_where_literal_mirroring_loses_it():
    golden = legacy.search(lambda x: abs(x - 0.3), (0, 1), evaluations=60, rule="golden")
    mirrored = legacy.search(lambda x: abs(x - 0.3), (0, 1), evaluations=60, first=0.61803)
    assert np.diff(golden.interval) == pytest.approx(GOLDEN**59, rel=1e-3)
    assert np.diff(mirrored.interval) > 1e-6


@pytest.mark.parametrize("rule", ["fibonacci", "golden"])
def test_an_accuracy_is_met_with_the_fewest_evaluations(rule):
    rng = np.random.default_rng(0)
    for minimum, xatol in zip(rng.uniform(-3, 7, 50), 10 ** rng.uniform(-12, 0, 50), strict=True):
        arguments = {"fun": lambda x, m=minimum: abs(x - m) ** 0.5, "bounds": (-3, 7), "rule": rule}
        result = legacy.search(**arguments, xatol=xatol)
        assert result.success
        assert result.interval[0] <= minimum <= result.interval[1] <= result.interval[0] + xatol
        assert np.diff(legacy.search(**arguments, evaluations=result.nfev - 1).interval) > xatol


@pytest.mark.parametrize("plan", [{"evaluations": 10**12}, {"xatol": 1e-300}])
def test_it_ends_where_the_floats_do(plan):
    result = legacy.search(lambda x: abs(x - 0.3), (0, 1), **plan)
    assert result.success
    assert result.nfev < 100
    assert result.x == pytest.approx(0.3, abs=1e-15)


def test_too_few_evaluations_for_the_accuracy():
    result = legacy.search(math.cos, (0, 6), evaluations=5, xatol=1e-6)
    assert (result.success, result.status, result.nfev) == (False, Status.MAX_ITERATIONS, 5)


@pytest.mark.parametrize("where", [{"bounds": (0, 5)}, {"bracket": (0, 1, 5)}])
def test_as_a_method_of_minimize_scalar(where):
    result = minimize_scalar(
        lambda x, a: (x - a) ** 2, args=(2,), method=legacy.search, tol=1e-4, options={"rule": "golden"}, **where
    )
    assert result.success
    assert 1e-4 * GOLDEN < np.diff(result.interval) <= 1e-4
    assert result.x == pytest.approx(2, abs=1e-4)


def test_abandoning_hopeless_runs_changes_nothing():
    offered = []

    def capped(x, best):
        offered.append(best)
        return min((x - 1) ** 2, 1.01 * best)

    full, cut = (legacy.search(f, (0, 9), evaluations=12) for f in (lambda x: (x - 1) ** 2, capped))
    assert (cut.x, cut.fun, cut.interval) == (full.x, full.fun, full.interval)
    assert offered == [math.inf, *np.minimum.accumulate(full.history[:-1, 1])]


@pytest.mark.parametrize("outside", [lambda: math.nan, lambda: math.inf, lambda: math.sqrt(-1)])
def test_points_outside_the_domain_count_as_worse(outside):
    result = legacy.search(lambda x: (x - 0.2) ** 2 if x < 0.5 else outside(), (0, 1))
    assert result.success
    assert result.x == pytest.approx(0.2, abs=1e-7)


def test_a_minimum_at_the_edge_of_the_domain_counts_but_a_lone_point_does_not():
    assert legacy.search(np.sqrt, (-1, 2)).success
    calls = itertools.count()
    assert legacy.search(lambda x: x**2 if next(calls) < 9 else math.nan, (-1, 2)).status == Status.NOT_FINITE


def test_a_loss_that_is_never_defined():
    assert legacy.search(lambda x: math.nan, (0, 1)).status == Status.NOT_FINITE
    with pytest.raises(ZeroDivisionError):
        legacy.search(lambda x: x / 0, (0, 1))


@pytest.mark.parametrize("call", [1, 9])
@pytest.mark.parametrize(
    ("fault", "error"),
    [(lambda: {}[0], KeyError), (lambda: None, TypeError), (lambda: 1j, TypeError), (lambda: [1, 2], ValueError)],
)
def test_faults_reach_the_caller(call, fault, error):
    calls = itertools.count(1)
    with pytest.raises(error):
        legacy.search(lambda x: fault() if next(calls) == call else x, (0, 1))


def test_a_callback_can_stop_it():
    result = legacy.search(math.cos, (0, 6), callback=lambda evaluation, loss: evaluation == 4)
    assert (result.status, result.nfev, result.fun) == (Status.STOPPED, 4, result.history[:, 1].min())


@pytest.mark.parametrize(
    "arguments",
    [
        {"bounds": None},
        {"bounds": (1, 0)},
        {"bounds": (0, math.inf)},
        {"bounds": (0, 1, 2)},
        {"evaluations": 0},
        {"xatol": 0},
        {"rule": "brent"},
        {"first": 0.5},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        legacy.search(math.cos, **{"bounds": (0, 1), **arguments})
