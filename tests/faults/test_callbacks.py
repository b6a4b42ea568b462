"""Whatever a user's function does, at its first call or a late one, the caller learns of it and Python lives on."""

import itertools
import warnings
from functools import cache, partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import dynowrap as dw
from dynowrap import legacy

pytestmark = pytest.mark.filterwarnings("ignore::dynowrap.TraceWarning")


def control_problem(spy, constrained=True):
    constraints = [
        dw.Final(spy("final", lambda t, x, u, p: x[0]), equals=0.2),
        dw.Path(spy("path", lambda t, x, u, p: x[0]), lower=0),
        dw.Integral(spy("integral", lambda t, x, u, p: u[0]), lower=-5),
        dw.At(0.4, spy("at", lambda t, x, u, p: x[0]), upper=0.9),
    ]
    return dw.Problem(
        spy("dynamics", lambda t, x, u, p: [u[0] - x[0] ** 3]),
        [1],
        1,
        intervals=3,
        controls=dw.Control(),
        running_cost=spy("running_cost", lambda t, x, u, p: x[0] ** 2 + u[0] ** 2),
        final_cost=spy("final_cost", lambda t, x, u, p: x[0] ** 2),
        constraints=constraints if constrained else [],
    )


def decay(spy):
    return dw.Problem(
        spy("dynamics", lambda t, x, u, p: [-p[0] * x[0]]),
        spy("x0", lambda p: [1 + 0 * p[0]]),
        1,
        intervals=2,
        parameters=[dw.Free(0.3)],
        final_cost=spy("final_cost", lambda t, x, u, p: (x[0] - 0.3) ** 2),
    )


def bounce(spy):
    event = dw.Event(spy("condition", lambda t, x, u, p: x[0]), spy("jump", lambda t, x, u, p: [0, -0.9 * x[1]]), -1)
    return dw.Problem(spy("dynamics", lambda t, x, u, p: [x[1], -10]), [1, 0], 4, intervals=2, events=event)


def valley(x):
    return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


def run_fit(spy):
    data = dw.Experiment([0.5, 1], [[0.6], [0.37]])
    observe = spy("observe", lambda t, x, u, p: [x[0]])
    return dw.fit(decay(spy), data, observe=observe, method="single-shooting", compile=False)


def run_slsqp(spy):
    constraint = {"type": "ineq", "fun": spy("constraint", lambda x: 1 - x[0] ** 2 - x[1] ** 2)}
    return minimize(spy("fun", valley), [0, 0], method=dw.slsqp, constraints=constraint)


def run_tpseek(spy):
    f, index = spy("f", lambda t, x: [x[1], -np.sin(x[0])]), spy("index", lambda t, x: (x[0] - 0.5) ** 2)
    return legacy.tpseek(f, index, [0, 1], nfree=1, tf=1, steps=5)


def run_ipf1(spy):
    f, running = spy("f", lambda t, x, u: [u[0] - x[0]]), spy("running", lambda t, x, u: x[0] ** 2 + u[0] ** 2)
    return legacy.ipf1(f, running, spy("final", lambda x: x[0] ** 2), [1], ncont=1, tf=1, steps=4)


def run_dop0(spy):
    step, phi = spy("step", lambda i, x, u: [x[0] + u[0], x[1] + u[0] ** 2]), spy("phi", lambda x: x[0] ** 2 + x[1])
    return legacy.dop0(step, phi, [1, 0], np.zeros((3, 1)), k=0.1, tol=1e-5, max_iterations=200)


RUNS = {
    "dyno": (
        lambda spy: dw.solve(control_problem(spy), method="dyno", compile=False, tol=1e-4),
        "dynamics running_cost final_cost final path integral at",
    ),
    "dyno, failing to trace": (lambda spy: dw.solve(decay(spy), method="dyno"), "dynamics x0"),
    "seek": (lambda spy: dw.solve(decay(spy), method="seek", compile=False), "dynamics final_cost"),
    "ipf1": (
        lambda spy: dw.solve(control_problem(spy, False), method="ipf1", compile=False, tol=1e-2),
        "dynamics running_cost",
    ),
    "simulate": (lambda spy: dw.simulate(bounce(spy), compile=False), "dynamics condition jump"),
    "fit": (run_fit, "dynamics observe"),
    "slsqp": (run_slsqp, "fun constraint"),
    "VODE": (lambda spy: solve_ivp(spy("fun", lambda t, y: [y[1], -y[0]]), (0, 20), [1, 0], method=dw.VODE), "fun"),
    "DDASSL": (lambda spy: solve_ivp(spy("fun", lambda t, y: [y[1], -y[0]]), (0, 9), [1, 0], method=dw.DDASSL), "fun"),
    "legacy.seek": (lambda spy: legacy.seek(spy("fun", valley), [0, 0]), "fun"),
    "legacy.tpseek": (run_tpseek, "f index"),
    "legacy.ipf1": (run_ipf1, "f running final"),
    "legacy.search": (lambda spy: legacy.search(spy("fun", lambda x: (x - 1) ** 2), (0, 3), evaluations=20), "fun"),
    "legacy.dop0": (run_dop0, "step phi"),
}
each_callback = pytest.mark.parametrize(
    ("run", "name"), [(run, name) for run, (_, names) in RUNS.items() for name in names.split()]
)
early_and_late = pytest.mark.parametrize("late", [False, True], ids=["first", "late"])


def spying(on_call):
    """Wraps functions so that they cannot be traced, and passes their results through `on_call(name, result)`."""

    def spy(name, function):
        def wrapped(*arguments):
            for argument in arguments:
                if np.asarray(argument).dtype == object:
                    raise TypeError("only numbers, please")
            return on_call(name, function(*arguments))

        return wrapped

    return spy


@cache
def clean_calls(run):
    calls = []
    assert RUNS[run][0](spying(lambda name, result: calls.append(name) or result)).success
    return calls


def run_with_fault(run, name, late, fault):
    """From its first call on, or from the thousandth (the middle one in a short run), `name` misbehaves."""
    onset = min(1000, clean_calls(run).count(name) // 2) if late else 0
    count = itertools.count()
    return RUNS[run][0](
        spying(lambda called, result: fault(result) if called == name and next(count) >= onset else result)
    )


class Private(Exception):
    pass


@each_callback
@early_and_late
@pytest.mark.parametrize("kind", [Private, KeyboardInterrupt])
def test_an_exception_reaches_the_caller_unchanged(run, name, late, kind):
    error = kind("mine")

    def fail(result):
        raise error

    with pytest.raises(kind) as caught:
        run_with_fault(run, name, late, fail)
    assert caught.value is error


@each_callback
@early_and_late
@pytest.mark.parametrize(
    "fault",
    [lambda result: None, lambda result: np.ones((2, 3, 2)), lambda result: np.asarray(result) + 1j],
    ids=["None", "shape", "complex"],
)
def test_a_wrong_result_is_an_error_or_never_a_success(run, name, late, fault):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = run_with_fault(run, name, late, fault)
        except (TypeError, ValueError) as error:
            assert "`" in str(error) or run in ("VODE", "DDASSL"), "The message should name the function."
            return
    # A complex value at a trial point is how Python takes the root of a negative float, so it may count as NaN.
    assert np.iscomplexobj(fault(1.0)) and not result.success, caught


@each_callback
@early_and_late
@pytest.mark.filterwarnings("ignore::dynowrap.SolveWarning")
def test_nan_is_never_a_success(run, name, late):
    try:
        result = run_with_fault(run, name, late, lambda result: np.asarray(result) * np.nan)
    except ValueError as error:
        assert "nan" in str(error).lower() or "finite" in str(error)
    else:
        assert not result.success and result.message


@pytest.mark.parametrize("method", ["multiple-shooting", "dyno", "seek"])
def test_an_exception_in_the_callback_option_reaches_the_caller_and_spares_the_solver(method):
    faults = [Private("mine")]

    def callback(progress):
        if faults:
            raise faults.pop()

    solver = dw.Solver(decay(lambda name, f: f).replace(x0=[1]), method=method, callback=callback)
    with pytest.raises(Private):
        solver.solve()
    assert solver.solve().p == pytest.approx([-np.log(0.3)], abs=1e-3)


def test_an_exception_in_a_traced_branch_reaches_the_caller(method):
    def tank(t, x, u, p):
        if x[0] > 2:
            raise Private("overflow")
        return [1 + u[0] ** 2]

    problem = dw.Problem(tank, [0], 3, controls=dw.Control(), final_cost=lambda t, x, u, p: x[0])
    for run in (partial(dw.solve, method=method), dw.simulate):
        with pytest.raises(Private):
            run(problem)
