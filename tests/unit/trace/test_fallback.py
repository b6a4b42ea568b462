"""What must not be traced is not, and tracing leaves the user's objects as it should."""

import itertools
import math
import pickle
import random
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from trace_checks import EXAMPLE, assert_same_everywhere, traced, wrapped

import dynowrap as dw
from dynowrap._trace.function import warn_untraced
from dynowrap._trace.paths import MAX_PATHS


def swallows_the_refusal(t, x, u, p):
    try:
        return math.ulp(x[0])
    except TypeError:
        return 2.0**-53  # Right at the example, so only the refusal itself can tell.


def endless_loop(t, x, u, p):
    angle = x[0]
    while angle > 1:
        angle -= 1
    return angle


def many_paths(count):
    return lambda t, x, u, p: [1.0 if np.sin(i * x[0] + x[1]) > 0 else x[2] for i in range(count)]


UNTRACEABLE = {
    "astype": (lambda t, x, u, p: x.astype(int) * x, "converted to int"),
    "count": (lambda t, x, u, p: len(range(int(t))), "more than 256 branches"),
    "key": (lambda t, x, u, p: {0.25: 1.0}.get(t, 2.0), "key"),
    "C function": (lambda t, x, u, p: math.ulp(9 + x[0]), "converted to float"),
    "ufunc": (lambda t, x, u, p: scipy.special.dawsn(x), "`dawsn` has no traced version"),
    "order": (lambda t, x, u, p: scipy.special.jv(0.3, x[0]), "whole order"),
    "root finder": (lambda t, x, u, p: scipy.optimize.brentq(lambda y: y**3 + y - x[0], -9, 9), "float"),
    "eigenvalues": (lambda t, x, u, p: np.linalg.eigvalsh(np.outer(x, x)), ""),
    "complex function": (lambda t, x, u, p: np.arctan(x[0] + 1j).real, "complex"),
    "on one branch only": (lambda t, x, u, p: math.ulp(t) if t > 2 else 0.0, "converted to float"),
    "identity of a truth value": (lambda t, x, u, p: x[0] if (t > 2) is True else x[1], "in a plain call"),
    "hidden refusal": (swallows_the_refusal, "converted to float"),
    "endless loop": (endless_loop, "more than 256 branches"),
    "too many paths": (many_paths(11), f"more than {MAX_PATHS} paths"),
}


@pytest.mark.parametrize("name", UNTRACEABLE)
def test_runs_as_a_callback_and_says_why(name):
    plain, reason = UNTRACEABLE[name]
    function = wrapped(plain)
    assert function.record is None
    assert reason in function.obstacle
    assert "test_fallback.py:" in function.obstacle
    point = np.array([2.5, 1.5, -1.0, 0.5, 1.0])
    expected = plain(2.5, point[1:4], point[4:], ())
    np.testing.assert_array_equal(function.model().evaluate(point), np.atleast_1d(expected))


def test_as_many_paths_as_stated():
    assert_same_everywhere(traced(many_paths(10)))


def test_impossible_paths_are_not_counted():
    assert_same_everywhere(traced(lambda t, x, u, p: [t if t > i / 20 else x[0] for i in range(-30, 30)]))


def test_one_warning_names_each_line():
    functions = [wrapped(swallows_the_refusal), None, traced(many_paths(1)), wrapped(endless_loop)]
    with pytest.warns(dw.TraceWarning) as caught:
        warn_untraced([*functions, wrapped(endless_loop, compile=False)])
    (message,) = [str(warning.message) for warning in caught]
    line = swallows_the_refusal.__code__.co_firstlineno + 2
    assert f"test_fallback.py:{line}, line `return math.ulp(x[0])`" in message
    assert "while angle > 1:" in message
    assert message.count("could not be traced") == 2


class Relay:
    on = True

    def __call__(self, t, x, u, p):
        if x[0] > 2:
            self.on = False
        elif x[0] < -2:
            self.on = True
        return x[0] if self.on else -x[0]


def relay_in(state):
    def relay(t, x, u, p):
        if abs(x[0]) > 2:
            state[0] = 0 if x[0] > 0 else 1
        return state[0] * x[0]

    return relay


class Accumulator:
    total = 0.0

    def __call__(self, t, x, u, p):
        self.total += 2 * x[0]
        return self.total


class Lagged:
    last = 0.5

    def __call__(self, t, x, u, p):
        result, self.last = x[0] - self.last, x[0]
        return result


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x, u, p: x[0] + random.random(),
        lambda t, x, u, p: x + np.random.default_rng().normal(scale=1e-4),
        lambda t, x, u, p, count=itertools.count(): x[0] * next(count),  # noqa: B008
        Relay(),
        relay_in([1]),
        relay_in({0: 1}),
        relay_in(np.ones(1)),
        Accumulator(),
        Lagged(),
    ],
)
def test_hidden_state_and_chance_are_caught(function):
    assert "earlier calls" in wrapped(function).obstacle


def test_counting_calls_is_no_obstacle():
    calls = []

    def counted(t, x, u, p):
        calls.append(t)
        return math.exp(x[0]) if t > 0 else x[1]

    assert_same_everywhere(traced(counted))


def test_leaked_symbols_act_as_their_numbers():
    log = []
    function = traced(lambda t, x, u, p: log.append((x, 2 * x[0] + t)) or x[0])
    x, leaked = log[1]
    assert [leaked + 1, float(leaked), np.exp(leaked), max(leaked, 0), f"{leaked:.2f}"] == [
        2.25,
        1.25,
        np.exp(1.25),
        1.25,
        "1.25",
    ]
    assert pickle.loads(pickle.dumps(leaked)) == 1.25
    np.testing.assert_array_equal(np.sin(x).astype(float), np.sin(EXAMPLE[1]))
    assert traced(lambda t, x, u, p: leaked * x[0]).model().evaluate(np.ones(function.n_in)) == [1.25]

    accumulator = Accumulator()
    wrapped(accumulator)
    assert isinstance(accumulator(*EXAMPLE), float)


def test_nothing_is_patched_while_a_copy_runs():
    home, seen = globals(), set()

    def observe(frame, event, argument):
        seen.add((math.exp, np.zeros, max, home["math"], home["np"], home["many_paths"]))

    sys.setprofile(observe)
    try:
        traced(lambda t, x, u, p: math.exp(max(t, 0)) + np.zeros(1) + many_paths(1)(t, x, u, p))
    finally:
        sys.setprofile(None)
    assert len(seen) == 1


def test_threads_trace_at_once():
    plain = many_paths(5)
    with ThreadPoolExecutor(8) as pool:
        codes = list(pool.map(lambda _: traced(plain).record.code.tobytes(), range(16)))
    assert set(codes) == {traced(plain).record.code.tobytes()}


def test_a_trace_inside_a_trace():
    def slope(a):
        return traced(lambda t, x, u, p: a * math.sin(t)).model().jacobian(np.zeros(5))[0, 0]

    assert_same_everywhere(traced(lambda t, x, u, p: slope(2.0) * x[0]))
    function = wrapped(lambda t, x, u, p: slope(x[0]))
    assert function.record is None
    assert function.model().evaluate([0, 3, 0, 0, 0]) == [3]


def guarded_by_raise(t, x, u, p):
    if x[0] < 0:
        raise ValueError("negative concentration")
    return x[0]


def guarded_by_assert(t, x, u, p):
    assert x[0] >= 0
    return x[0]


def case_left_out(t, x, u, p):
    if x[0] >= 0:
        return x[0]


@pytest.mark.parametrize(
    "plain", [guarded_by_raise, guarded_by_assert, case_left_out]
)
def test_a_path_that_raises_is_nan_and_marked(plain):
    function = traced(plain)
    assert function.guarded
    np.testing.assert_array_equal([function.model().evaluate([0, a, 0, 0, 0]) for a in (2, -2)], [[2], [np.nan]])


def test_an_arithmetic_error_on_a_path_is_only_nan():
    function = traced(lambda t, x, u, p: t if t > 0 else 1 / 0)
    assert not function.guarded
    assert np.isnan(function.model().evaluate(-np.ones(5)))
