"""Faults of a user's function, at its first call or its thousandth."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy.interpolate import interp1d
from trace_checks import EXAMPLE, traced, wrapped

from dynowrap._trace import tape
from dynowrap._trace.function import Function

POINT = np.ones(5)
WRONG = [
    (None, TypeError, "returned None"),
    ([1.0, None], TypeError, "got None in"),
    ([1.0, 2j], TypeError, "complex value 2j"),
    (np.array([1 + 0j, 2]), TypeError, "complex"),
    (["1", "2"], TypeError, "real numbers; got '1'"),
    ({0: 1.0, 1: 2.0}, TypeError, "real numbers"),
    (iter([1.0, 2.0]), TypeError, "real numbers"),
    (1.0, ValueError, "must return 2 values; got 1"),
    ([], ValueError, "must return 2 values; got 0"),
    (np.ones(3), ValueError, "must return 2 values; got 3"),
    (np.ones((2, 2)), ValueError, r"shape \(2, 2\)"),
    ([1.0, [2.0, 3.0]], ValueError, r"entry of shape \(2,\)"),
]


def faulty(call, fault):
    """A function that gives what `fault()` gives at that call."""
    calls = itertools.count(1)
    return lambda t, x, u, p: fault() if next(calls) == call else [t, x[0]]


def run(function, calls):
    model = wrapped(function, n_out=2, compile=False).model()
    return [model.evaluate(POINT) for _ in range(calls - 1)]


@pytest.mark.parametrize("call", [1, 1000])
@pytest.mark.parametrize(("result", "kind", "words"), WRONG)
def test_wrong_results_name_the_function_and_the_value(call, result, kind, words):
    with pytest.raises(kind, match=f"`dynamics`.*{words}"):
        run(faulty(call, lambda: result), call)


@pytest.mark.parametrize("call", [1, 1000])
@pytest.mark.parametrize("error", [KeyError("k"), ValueError("mine"), KeyboardInterrupt(), SystemExit(3)])
def test_exceptions_arrive_unchanged(call, error):
    def fail():
        raise error

    with pytest.raises(type(error)) as caught:
        run(faulty(call, fail), call)
    assert caught.value is error


@pytest.mark.parametrize(
    "fault",
    [
        lambda: 1 / 0,
        lambda: math.sqrt(-1),
        lambda: math.log(0),
        lambda: math.floor(math.nan),
        lambda: interp1d([0, 1], [0, 1])(2),
        lambda: math.exp(1000),
        lambda: np.linalg.inv(np.zeros((2, 2))),
        lambda: np.sqrt([-1.0, -1.0]),
    ],
)
def test_arithmetic_faults_at_a_later_call_are_silent_nans(fault):
    with np.errstate(all="raise"):
        *_, failed, next_one = run(faulty(1000, fault), 1001)
    assert np.isnan(failed).all()
    assert next_one.tolist() == [1, 1]


def test_faults_of_the_example_call():
    assert np.isnan(traced(lambda t, x, u, p: np.log(x[2])).value)
    with pytest.raises(ZeroDivisionError):
        wrapped(lambda t, x, u, p: 1 / (t - 0.25))
    with pytest.raises(TypeError, match="`dynamics` must be callable; got 3"):
        wrapped(3)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    "function",
    [
        lambda t, x, u, p: (1, u[0]),
        lambda t, x, u, p: [True, u],
        lambda t, x, u, p: np.array([[1], u]),
        lambda t, x, u, p: [[np.float32(1), u[0]]],
    ],
)
def test_results_with_one_meaning_are_accepted(function, compile):
    result = wrapped(function, n_out=2, compile=compile)
    assert (result.record is not None) == compile
    assert result.model().evaluate(POINT * 3).tolist() == [1, 3]


def test_a_function_pickles_if_its_callable_does():
    function = pickle.loads(pickle.dumps(Function(np.hypot, name="f", arguments=(1.0, np.ones(1)), compile=False)))
    assert function.model().evaluate([3, 4]) == [5]


def test_arguments_are_copies():
    kept = []

    def vandal(t, x, u, p):
        kept.append(x)
        x += 1
        return x

    function = wrapped(vandal, compile=False)
    function.plain(*EXAMPLE)
    np.testing.assert_allclose(function.model().jacobian(POINT), np.eye(3, 5, 1), atol=1e-7)
    assert EXAMPLE[1][0] == 0.5
    assert kept[0].tolist() == [1.5, 1.7, 0.6]


@pytest.mark.parametrize("sine", [np.sin, math.sin])
def test_too_many_operations_are_refused(monkeypatch, sine):
    monkeypatch.setattr(tape, "MAX_OPERATIONS", 1000)
    assert traced(lambda t, x, u, p: sum(sine(t * i) for i in range(200)))
    with pytest.raises(ValueError, match=r"`dynamics` is too large to trace.*1,000 operations.*compile=False"):
        wrapped(lambda t, x, u, p: sum(sine(t * i) for i in range(400)))
