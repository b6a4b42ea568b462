"""Signals, and the times at which functions switch."""

import copy
import functools
import math
import pickle

import numpy as np
import pytest
from trace_checks import traced, wrapped

import dynowrap as dw

RAMP, STEPS = dw.Signal([1, 2, 4], [10, 20, 0]), dw.Signal([1, 2, 4], [10, 20, 0], kind="hold")
TIMES = [-math.inf, 0, 1, 1.5, 2, 3, 4, 9]


@pytest.mark.parametrize(
    ("signal", "expected"),
    [(RAMP, [10, 10, 10, 15, 20, 10, 0, 0]), (STEPS, [10, 10, 10, 10, 20, 20, 0, 0]), (dw.Signal([2], [7]), [7] * 8)],
)
def test_values_on_floats_arrays_and_symbols(signal, expected):
    assert [signal(t) for t in TIMES] == signal(TIMES).tolist() == expected
    for clone in pickle.loads(pickle.dumps(signal)), copy.deepcopy(signal):
        assert clone(np.reshape(TIMES, (2, 4))).ravel().tolist() == expected
    model = traced(lambda t, x, u, p: signal(t)).model()
    assert [model.evaluate([t, 0, 0, 0, 0])[0] for t in TIMES[1:]] == expected[1:]
    assert np.isnan([signal(math.nan), *signal([math.nan])]).all() or len(signal.t) == 1


def test_a_signal_keeps_its_own_samples():
    values = np.ones(2)
    signal = dw.Signal([0, 1], values)
    values[:] = 5
    assert signal(0.5) == 1
    with pytest.raises(ValueError, match="read-only"):
        signal.values[0] = 2


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        (([0, 1], [1, 2], "cubic"), ValueError, "`kind`.*'cubic'"),
        (([0, 1], [1]), ValueError, "2 `t` and 1 `values`"),
        (([], []), ValueError, r"`t`.*shape \(0,\)"),
        (([0, 1], [[1, 2], [3, 4]]), ValueError, r"`values`.*shape \(2, 2\)"),
        (([0, 2, 2], [1, 2, 3]), ValueError, r"increasing; got t\[1\] = 2.0 and t\[2\] = 2.0"),
        (([0, 1], [1, np.nan]), ValueError, r"values\[1\] = nan"),
        (([0, 1], [1, 2j]), TypeError, "`values`.*complex"),
        ((["a", "b"], [1, 2]), TypeError, "`t`.*real numbers"),
    ],
)
def test_bad_signals(arguments, kind, words):
    with pytest.raises(kind, match=words):
        dw.Signal(*arguments)


class Plant:
    def __init__(self):
        self.feeds = {"main": STEPS}

    def feed(self, t):
        return self.feeds["main"](t)

    def __call__(self, t, x, u, p):
        return self.feed(t) if x[0] > 5 else 0.0


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, x, u, p: RAMP(t) + STEPS(t) * x[0], [1, 2, 4]),
        (lambda t, x, u, p: RAMP(t - 0.5) + STEPS(t / 60), [1.5, 2.5, 4.5, 60, 120, 240]),
        (lambda t, x, u, p: RAMP(x[0]) + RAMP(3.0), []),
        (functools.partial(lambda t, x, u, p, feed: feed(t) if x[0] > 5 else 0, feed=RAMP), [1, 2, 4]),
        (Plant(), [1, 2, 4]),
    ],
)
def test_signal_times_are_found_with_and_without_tracing(function, expected, compile):
    np.testing.assert_allclose(wrapped(function, compile=compile).breakpoints, expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, x, u, p: np.sin(t) * x[0], []),
        (lambda t, x, u, p: max(x[0], t) + abs(x[1]), []),
        (lambda t, x, u, p: 1.0 if 1 < t <= 1.001 else x[0], [1, 1.001]),
        (lambda t, x, u, p: x[0] if abs(t - 5) < 0.25 else 0, [4.75, 5, 5.25]),
        (lambda t, x, u, p: np.heaviside(6 - 2 * t, 0) + (t > 20), [3]),
        (lambda t, x, u, p: min(max(t / 2, 1), 3) * x[0], [2, 6]),
        (lambda t, x, u, p: np.interp(-t, [-7, -3], [0, 1]), [3, 7]),
        (lambda t, x, u, p: min(RAMP(t), 15), [1, 1.5, 2, 2.5, 4]),
        (lambda t, x, u, p: u[0] if t % 4 < 0.5 else 0, [0.5, 4, 4.5, 8, 8.5]),
        (lambda t, x, u, p: STEPS(t % 6), [1, 2, 4, 6, 7, 8]),
    ],
)
def test_switches_in_time(function, expected):
    np.testing.assert_allclose(traced(function).breakpoints_within(0, 10), expected, rtol=1e-14)
