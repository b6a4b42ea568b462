"""Wrong arguments, and callbacks that misbehave."""

import contextlib
import io
import itertools
import math
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from guide_problems import altered, pendulum, run
from numpy.testing import assert_array_equal

from dynowrap import legacy
from dynowrap.legacy._examples import dyno_problems as problems


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(nsta=0), "nsta must be from 1 to 5000; got 0"),
        (dict(nsta=10**12), "`nsta` is beyond the limit"),
        (dict(ncste=3), "ncste must be from 0 to 2; got 3"),
        (dict(t=[], u=None), "ntime must be from 1"),
        (dict(t=[1, -1, 1, 1]), r"t\(2\) is the length .* got -1"),
        (dict(tl=-1), r"tl\(1\)"),
        (dict(u=np.zeros((4, 2))), r"`u` must have shape \(ncont, ntime\).*\(4, 2\)"),
        (dict(ul=[1, 2, 3]), r"`ul` must be a number or have shape \(2, 4\)"),
        (dict(ul=[0, 5]), r"ul\(2,1\) = 5.0* and uu\(2,1\) = 3"),
        (dict(pu=[2, np.nan]), r"pu\(2\) = NaN"),
        (dict(p=[1, np.inf]), r"p\(2\) must be finite"),
        (dict(ista=[1, 1]), "`ista` must have ncst . 1 = 3"),
        (dict(ista=[1, 2, 1]), r"ista\(2\) must be 0, 1 or 3; got 2"),
        (dict(ifail=1), "ifail must be .* got 1"),
        (dict(rw={1: -1}), r"rw\(1\)"),
        (dict(rw={6: 1}), "keys of `rw`"),
        (dict(info={0: 1}), "keys of `info`"),
        (dict(info={6: 4}), r"info\(6\) must be at least 0 and at most 3; got 4"),
        (dict(info={10: 5}), r"info\(10\) .* at most 4"),
        (dict(info={16: -64}), r"info\(16\)"),
        (dict(info={5: 2**30}), "saved states"),
        (dict(info={7: 4}, p=None), "nothing to optimise"),
        (dict(time_limit=-1), "time_limit"),
    ],
)
def test_wrong_values_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        run(pendulum(), **changes)


@pytest.mark.parametrize(
    "changes", [dict(process=None), dict(costi=3), dict(nsta=1.5), dict(t="abc"), dict(p=[1j, 0]), dict(info={7: "a"})]
)
def test_wrong_types_are_named(changes):
    with pytest.raises(TypeError, match=next(iter(changes))):
        run(pendulum(), **changes)


def test_short_forms_of_the_arguments():
    problem = problems.minimum_time()
    full = run(problem, ul=np.full((1, 3), -0.5), tl=[0.01] * 3)
    assert_array_equal(run(problem, u=[1, 1, 1], ul=[-0.5] * 3).u, full.u)
    assert_array_equal(run(altered(problem, "process", 2, np.ravel), u=1).u, full.u)
    assert_array_equal(run(altered(problem, "costni", 0, lambda g: np.reshape(g, (3, 1, 1)))).u, full.u)


def test_callbacks_and_the_solver_leave_each_others_arrays_alone():
    problem = pendulum()

    def scribbling(t, x, u, p, flag):
        result = pendulum()["process"](t, x, u, p, flag)
        x[:] = u[:] = p[:] = 99
        return result

    assert_array_equal(run(problem, {2: 2}, process=scribbling).u, run(problem, {2: 2}).u)
    assert_array_equal(problem["u"], pendulum()["u"])


CALLS = [("process", 0), ("process", -1), ("process", 1), ("costi", -1), ("costi", 0), ("costni", 0), ("costni", 1)]


def from_call(number, name, flag, fault):
    count = itertools.count(1)
    return altered(pendulum(), name, flag, lambda result: fault(result) if next(count) >= number else result)


def raising(error):
    def fault(result):
        raise error

    return fault


@pytest.mark.parametrize(("name", "flag", "number"), [*((*call, 1) for call in CALLS), ("process", 0, 1000)])
class TestFaults:
    def test_an_exception_arrives_unchanged(self, name, flag, number):
        error = LookupError("mine")
        with pytest.raises(LookupError) as caught:
            run(from_call(number, name, flag, raising(error)))
        assert caught.value is error

    def test_a_wrong_shape(self, name, flag, number):
        with pytest.raises(ValueError, match=rf"{name}\(flag={flag}.*got shape \(7,\)"):
            run(from_call(number, name, flag, lambda result: np.zeros(7)))

    def test_a_complex_value(self, name, flag, number):
        with pytest.raises(TypeError, match=rf"{name}\(flag={flag}.*complex"):
            run(from_call(number, name, flag, lambda result: np.add(result, 1j)))

    def test_nan_is_no_success(self, name, flag, number):
        result = run(from_call(number, name, flag, lambda result: np.add(result, np.nan)))
        assert not result.success and f"{name} with flag {flag}" in result.message
        assert np.isfinite(result.u).all()

    def test_an_arithmetic_error_that_no_step_avoids_arrives(self, name, flag, number):
        with pytest.raises(ZeroDivisionError):
            run(from_call(number, name, flag, lambda result: 1 / 0))


@pytest.mark.parametrize(("name", "flag"), [("process", 0), ("process", -1), ("costni", 0)])
def test_none_is_no_value(name, flag):
    with pytest.raises(TypeError, match=rf"{name}\(flag={flag}\)` returned None"):
        run(from_call(1, name, flag, lambda result: None))


@pytest.mark.parametrize(("log", "info"), [(math.log, {}), (np.log, {}), (math.log, {16: 1})])
def test_leaving_the_domain_at_a_trial_point_shortens_the_step(log, info):
    def costni(ti, xi, ui, p, flag):
        return {0: 10 * p[0] - log(p[0]), 3: 10 - 1 / p[0]}.get(flag)

    result = run(
        problems.initial_state_fit(), info, costni=costni, nsta=1, process=lambda *_: [0], p=[0.5], rw={3: 1e-9}
    )
    assert result.success and result.p[0] == pytest.approx(0.1, abs=1e-4)


def test_an_exception_in_a_traced_branch_arrives():
    def costni(ti, xi, ui, p, flag):
        if p[0] > 0.5:
            raise LookupError("too far")
        return (p[0] - 1) ** 2

    with pytest.raises(LookupError, match="too far"):
        run(problems.initial_state_fit(), {16: 1}, costni=costni)


def test_a_stream_that_fails_ends_the_solve():
    stream = io.StringIO()
    stream.close()
    with contextlib.redirect_stdout(stream), pytest.raises(ValueError, match="closed file"):
        run(pendulum(), {3: 1})


def test_failures_say_why():
    impossible = run(problems.minimum_time(), uu=0.5)
    assert not impossible.success and "constraints are missed by up to 0.5" in impossible.message
    blow_up = legacy.dyno(lambda t, x, u, p, flag: 1 + x**2, None, None, nsta=1, t=[2], ifail=-1, info={3: 0})
    assert blow_up.ifail == 8 and "t = 0.78539" in blow_up.message


def long_solve(**changes):
    return run(pendulum(300), {16: 1, 8: 1}, tl=0, costi=None, rw=(1e-12, 1e-12, 1e-12), **changes)


def test_time_limit():
    result = long_solve(time_limit=0.2)
    assert (result.success, result.ifail) == (False, 2) and np.isfinite(result.u).all()


def test_ctrl_c_ends_a_traced_solve():
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.4)
    try:
        with pytest.raises(KeyboardInterrupt):
            long_solve()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert run(problems.minimum_time()).success


def test_a_solve_inside_a_callback():
    def nested(values):
        assert run(problems.initial_state_fit(), {16: 1}).success
        return values

    problem = problems.minimum_time()
    assert_array_equal(run(altered(problem, "costni", 4, nested)).t, run(problem).t)


def test_threads_get_the_serial_results_and_reports():
    def solve(k):
        stream = io.StringIO()
        result = run(pendulum(), {3: 3, 4: stream, 16: 1}, p=[0.8, 0.03 * k])
        return result.rw.tolist(), stream.getvalue()

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(solve, range(8))) == [solve(k) for k in range(8)]
