import _thread
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from fit_cases import PINENE, TIMES, decay, decay_data, pinene

import dynowrap as dw


def faulty(after, fault):
    calls = itertools.count()
    return decay().replace(dynamics=lambda t, x, u, p: fault() if next(calls) >= after else -p[0] * x)


def endless():
    """Hundreds of thousands of steps for each evaluation."""
    problem = dw.Problem(lambda t, x, u, p: [x[1], -p[0] * x[0]], [1, 0], 5, parameters=[dw.Free(1e9, 1e8)])
    return problem, (TIMES, np.ones((20, 2)))


@pytest.mark.parametrize("after", [0, 1000])
def test_an_exception_reaches_the_caller_unchanged(after):
    error = KeyError("mine")

    def fault():
        raise error

    with pytest.raises(KeyError) as caught:
        dw.fit(faulty(after, fault), decay_data(), compile=False)
    assert caught.value is error


@pytest.mark.parametrize("after", [0, 1000])
@pytest.mark.parametrize(("value", "error"), [([1, 2], ValueError), (None, TypeError), ([1j], TypeError)])
def test_a_wrong_value_is_named(after, value, error):
    with pytest.raises(error, match="dynamics"):
        dw.fit(faulty(after, lambda: value), decay_data(), compile=False)


def test_nan_is_an_error_at_the_start_and_a_failure_later():
    with pytest.raises(ValueError, match="`dynamics` must be finite"):
        dw.fit(faulty(0, lambda: [np.nan]), decay_data(), compile=False)
    with pytest.warns(dw.SolveWarning, match="NaN") as caught:
        result = dw.fit(faulty(1000, lambda: [np.nan]), decay_data(), compile=False)
    assert not result.success and len(caught) == 1 and np.isnan(result.stderr).all()


def test_nan_at_a_trial_point_only_shortens_the_step():
    problem = decay(dw.Free(9)).replace(dynamics=lambda t, x, u, p: -np.sqrt(p[0]) * x)
    assert dw.fit(problem, decay_data(rate=0.05)).p == pytest.approx([0.0025])


def test_a_model_that_ignores_its_unknowns_is_no_success():
    with pytest.warns(dw.SolveWarning, match="does not respond to k"):
        assert not dw.fit(decay().replace(dynamics=lambda t, x, u, p: -x), decay_data()).success


@pytest.mark.parametrize(
    ("options", "status"),
    [({"max_iterations": 2}, "MAX_ITERATIONS"), ({"callback": lambda progress: progress.iteration == 2}, "STOPPED")],
)
def test_an_early_end_returns_the_best_point(options, status):
    with pytest.warns(dw.SolveWarning) as caught:
        result = dw.fit(pinene(), PINENE, **options)
    assert (result.status.name, result.iterations, len(caught), caught[0].filename) == (status, 2, 1, __file__)
    assert 19.9 < result.cost < np.sum((PINENE[:, 1:] - [100, 0, 0, 0, 0]) ** 2) / 2
    assert "unknown" in result.summary() and result.plot().axes


def test_time_limit_ends_a_long_fit():
    with pytest.warns(dw.SolveWarning, match="time limit"):
        assert dw.fit(*endless(), time_limit=0.02).status == dw.Status.TIME_LIMIT


def test_ctrl_c_ends_a_long_fit_and_the_next_one_works():
    threading.Timer(0.1, _thread.interrupt_main).start()
    began = time.process_time()
    with pytest.raises(KeyboardInterrupt):
        dw.fit(*endless())
    assert time.process_time() - began < 1.1
    assert dw.fit(decay(), decay_data()).success


def test_a_fit_inside_a_callback_and_on_eight_threads_is_bit_for_bit():
    def values(_):
        return dw.fit(pinene(), PINENE).values.tolist()

    inner = []
    outer = dw.fit(pinene(), PINENE, callback=lambda progress: inner.append(values(0)))
    with ThreadPoolExecutor(8) as pool:
        assert inner and all(found == outer.values.tolist() for found in [*inner, *pool.map(values, range(16))])
