import io
import math
import os
import pickle
import sys

import cloudpickle
import numpy as np
import pytest

import dynowrap as dw
from dynowrap._base import options as options_module
from dynowrap._engines import Outcome, engine_class
from dynowrap._solver import runner, starts


def transfer(**changes):
    """Steer x' = u from x0 to p[0] in unit time at the least effort: u = p[0] - x0, and the cost is its square."""
    arguments = {
        "dynamics": lambda t, x, u, p: u,
        "x0": {"place": 0},
        "tf": 1,
        "intervals": 4,
        "controls": {"speed": dw.Control(0, -5, 5)},
        "parameters": {"goal": 2},
        "running_cost": lambda t, x, u, p: u[0] ** 2,
        "constraints": [dw.Final(lambda t, x, u, p: x[0] - p[0], equals=0, name="arrival")],
    }
    return dw.Problem(**{**arguments, **changes})


def tracking(**changes):
    """A control that follows sin(3 t), so that each interval differs."""
    return transfer(running_cost=lambda t, x, u, p: (u[0] - np.sin(3 * t)) ** 2, constraints=[], **changes)


def test_overrides_change_one_solve_and_trace_nothing(method):
    calls = []
    solver = dw.Solver(transfer(dynamics=lambda t, x, u, p: calls.append(t) or u), method=method)
    first, traced = solver.solve(), len(calls)
    assert solver.solve(x0=[1], p={"goal": 4}).cost == pytest.approx(9, rel=1e-5)
    assert solver.solve(x0={"place": -1}).cost == pytest.approx(9, rel=1e-5)
    again = solver.solve()
    assert (again.cost, again.iterations, len(calls)) == (first.cost, first.iterations, traced)
    assert first.cost == pytest.approx(4, rel=1e-5)


def test_overriding_a_free_entry_moves_only_its_guess(method):
    problem = transfer(parameters=[dw.Free(0.5, -3, 3)], final_cost=lambda t, x, u, p: 10 * (p[0] ** 2 - 1) ** 2)
    solver = dw.Solver(problem, method=method)
    assert solver.solve(p=[-1.2]).p == pytest.approx([-math.sqrt(0.95)], abs=1e-3)


def test_x0_as_a_function_follows_an_override_of_p(method):
    solver = dw.Solver(transfer(x0=lambda p: [-p[0]]), method=method)
    assert solver.solve(p=[1.5]).x[[0, -1], 0] == pytest.approx([-1.5, 1.5], abs=1e-5)
    with pytest.raises(ValueError, match="computes it from p"):
        solver.solve(x0=[0])


def test_a_final_cost_need_not_be_defined_at_the_start(method):
    problem = transfer(controls=dw.Control(1), constraints=[], final_cost=lambda t, x, u, p: -8 * math.log(x[0]))
    assert dw.solve(problem, method=method).x[-1] == pytest.approx([2], rel=1e-3)


def test_a_constraint_with_no_rows_is_harmless(method):
    problem = transfer(constraints=[dw.Path(lambda t, x, u, p: [], upper=0), *transfer().constraints])
    assert dw.solve(problem, method=method).cost == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "ipopt"}, ValueError, r"`method`.*'ipopt'"),
        ({"tol": 0}, ValueError, r"`tol` must be positive"),
        ({"rtol": math.nan}, ValueError, r"`rtol`"),
        ({"max_iterations": 1.5}, TypeError, r"`max_iterations`"),
        ({"time_limit": -1}, ValueError, r"`time_limit`"),
        ({"verbose": "yes"}, TypeError, r"`verbose` must be True or False"),
        ({"callback": 1}, TypeError, r"`callback`"),
        ({"tolerance": 1}, TypeError, r"tolerance"),
        ({"x0": [1, 2]}, ValueError, r"`x0` must have 1 entries; got 2"),
        ({"x0": np.array([math.nan])}, ValueError, r"x0\[0\].*nan"),
        ({"p": {"gaol": 1}}, ValueError, r"no entry 'gaol'"),
        ({"guess": [0, 0]}, TypeError, r"`guess` must be a Solution"),
        ({"shift": 1}, ValueError, r"needs a `guess`"),
    ],
)
def test_a_wrong_option_is_named(method, options, error, words):
    with pytest.raises(error, match=words):
        dw.solve(transfer(), **{"method": method, **options})


@pytest.mark.filterwarnings("ignore::dynowrap.SolveWarning")
def test_limits_are_read_alike_by_every_entry_point(method):
    def endings(**limit):
        return [
            dw.solve(transfer(), method=method, **limit).status,
            dw.legacy.dop0(lambda i, x, u: x + u, lambda x: x @ x, [1], [0, 0], k=0.1, tol=1e-6, **limit).status,
        ]

    assert endings(max_iterations=1e3) == endings(max_iterations=10**30) == [dw.Status.SUCCESS] * 2
    assert endings(time_limit=0) == [dw.Status.TIME_LIMIT] * 2


def test_a_guess_of_other_sizes_is_refused(method):
    with pytest.raises(ValueError, match=r"`guess` has \(1, 1, 1\)"):
        dw.solve(tracking(parameters=[]), method=method, guess=dw.simulate(transfer()))


@pytest.mark.parametrize("travelled", [False, True])
def test_shift_moves_a_guess_earlier_and_holds_its_end(method, travelled):
    solver = dw.Solver(tracking(), method=method)
    earlier = solver.solve()
    guess = pickle.loads(pickle.dumps(earlier)) if travelled else earlier
    start = starts.from_solution(solver._runner.formulation, guess, 1)
    assert start.coefficients == pytest.approx(earlier.u[[1, 2, 3, 3]])
    assert start.states == pytest.approx(earlier.x[[1, 2, 3, 4, 4]])
    assert start.x0.guess == [0]


def test_a_guess_from_another_grid_and_basis_is_interpolated(method):
    coarse = dw.solve(tracking(controls=dw.Control(degree=3)), method=method)
    solver = dw.Solver(tracking(intervals=7, controls=dw.Control(continuous=True)), method=method)
    start = starts.from_solution(solver._runner.formulation, coarse, 0)
    assert start.coefficients[:, 0] == pytest.approx(np.sin(3 * start.grid[:-1]), abs=0.01)
    assert solver.solve(guess=coarse).cost == pytest.approx(solver.solve().cost, abs=1e-6)


def test_a_callback_sees_the_users_cost_and_can_stop(method):
    seen = []
    problem = transfer(running_cost=lambda t, x, u, p: -np.cosh(u[0] - 3 * t), maximize=True)
    assert dw.solve(problem, method=method, callback=seen.append).cost == pytest.approx(seen[-1].cost, rel=1e-2)
    assert {progress.method for progress in seen} == {method}
    with pytest.warns(dw.SolveWarning, match="callback stopped"):
        stopped = dw.solve(problem, method=method, callback=lambda progress: progress.iteration >= 1)
    assert (stopped.status, stopped.success) == (dw.Status.STOPPED, False)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "quiet_seconds", "progress", "shown"),
    [
        (Terminal, 0, None, True),
        (Terminal, 1000, None, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, None, False),
        (io.StringIO, 1000, True, True),
    ],
)
def test_the_bar_shows_on_a_terminal_after_a_while(method, monkeypatch, stream, quiet_seconds, progress, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(options_module, "QUIET_SECONDS", quiet_seconds)
    dw.solve(transfer(), method=method, progress=progress)
    assert ("iteration" in sys.stderr.getvalue()) == shown == bool(sys.stderr.getvalue())


@pytest.fixture
def scripted(monkeypatch):
    """Makes the named engines end as told, and lists those that ran."""
    ran = []

    def script(**endings):
        def choose(method):
            class Scripted(engine_class(method)):
                def solve(self, start, watch):
                    ran.append(method)
                    if method.split("-")[-1] not in endings:
                        return super().solve(start, watch)
                    status, violation = endings[method.split("-")[-1]]
                    states = np.zeros((len(start.grid), 1))
                    return Outcome(status, 1, 0.0, violation, start.grid, states, start.coefficients, start.p.guess)

            return Scripted

        monkeypatch.setattr(runner, "engine_class", choose)
        return ran

    return script


@pytest.mark.auto
def test_auto_tries_the_other_engine_without_a_warning(scripted, recwarn):
    ran = scripted(shooting=(dw.Status.STALLED, 1))
    solution = dw.solve(transfer())
    assert (solution.success, solution.method, ran, len(recwarn)) == (True, "dyno", ["multiple-shooting", "dyno"], 0)


@pytest.mark.parametrize(
    ("status", "options"),
    [(dw.Status.TIME_LIMIT, {}), (dw.Status.STOPPED, {}), (dw.Status.MAX_ITERATIONS, {"max_iterations": 1})],
)
@pytest.mark.auto
def test_auto_respects_an_ending_that_the_user_asked_for(scripted, status, options):
    ran = scripted(shooting=(status, 1))
    with pytest.warns(dw.SolveWarning):
        assert dw.solve(transfer(), **options).status == status
    assert ran == ["multiple-shooting"]


@pytest.mark.parametrize(
    ("first", "second", "status", "method"),
    [
        ((dw.Status.INFEASIBLE, 2), (dw.Status.STALLED, 1), dw.Status.INFEASIBLE, "multiple-shooting"),
        ((dw.Status.INFEASIBLE, 2), (dw.Status.STALLED, 0), dw.Status.STALLED, "dyno"),
        ((dw.Status.STALLED, 2), (dw.Status.STALLED, 1), dw.Status.STALLED, "dyno"),
        ((dw.Status.STALLED, 1), (dw.Status.TIME_LIMIT, 2), dw.Status.TIME_LIMIT, "multiple-shooting"),
    ],
)
@pytest.mark.auto
def test_auto_reports_the_better_of_two_failures_once(scripted, first, second, status, method):
    scripted(shooting=first, dyno=second)
    with pytest.warns(dw.SolveWarning) as caught:
        solution = dw.solve(transfer())
    assert (solution.status, solution.method) == (status, method)
    assert [(str(warning.message), warning.filename) for warning in caught] == [(solution.message, __file__)]


@pytest.mark.auto
def test_what_does_not_trace_warns_once_per_solver():
    def opaque(t, x, u, p):
        return [float.fromhex(float(u[0]).hex())]

    with pytest.warns(dw.TraceWarning) as caught:
        solver = dw.Solver(transfer(dynamics=opaque))
        solutions = [solver.solve(), solver.solve()]
    assert [warning.filename for warning in caught] == [__file__]
    assert [(s.compiled, round(s.cost, 4)) for s in solutions] == [(False, 4), (False, 4)]


def test_a_solver_travels(method):
    solver = dw.Solver(transfer(), method=method, tol=1e-7)
    assert pickle.loads(cloudpickle.dumps(solver)).solve().cost == solver.solve().cost


@pytest.mark.parametrize(
    ("u", "end"),
    [
        (None, 0),
        (9, 9),
        ([3], 3),
        ([1, 2, 3, 4], 2.5),
        (np.array([[1], [2], [3], [4]]), 2.5),
        ({"speed": [1, 2, 3, 4]}, 2.5),
        (lambda t: np.cos(9 * t), math.sin(9) / 9),
        (lambda t: [np.cos(9 * t)], math.sin(9) / 9),
        (dw.Signal([0, 0.3, 0.31, 1], [0, 100, 0, 0], kind="hold"), 1),
    ],
)
def test_simulate_takes_controls_in_every_form(u, end):
    solution = dw.simulate(transfer(), u=u)
    assert solution.success
    assert solution.x[-1] == pytest.approx([end], abs=1e-5)
    assert solution.violation >= abs(end - 2) - 1e-5


def test_simulate_replays_a_solution_with_its_free_time(method):
    problem = transfer(tf=dw.Free(1, 0.1, 9), final_cost=lambda t, x, u, p: t)
    replay = dw.simulate(problem, u=dw.solve(problem, method=method))
    assert (replay.tf, replay.cost, replay.x[-1, 0]) == pytest.approx((2, 4, 2), rel=1e-3)


@pytest.mark.parametrize("u", [[1, 2, 3], np.ones((5, 1)), np.ones((4, 2)), {"sped": 1}, [math.nan], lambda t: [1, 2]])
def test_simulate_refuses_controls_that_do_not_fit(u):
    with pytest.raises(ValueError, match="`u"):
        dw.simulate(transfer(), u=u)


def test_the_bar_shows_on_a_terminal_that_reports_no_size(method, monkeypatch):
    reader, writer = os.openpty()
    with open(writer, "w") as terminal, open(reader, "rb", buffering=0) as screen:
        monkeypatch.setattr("sys.stderr", terminal)
        problem = dw.Problem(lambda t, x, u, p: -x, [dw.Free(1)], 1, final_cost=lambda t, x, u, p: x @ x)
        dw.solve(problem, method=method, progress=True)
        assert b"cost" in screen.read(4096)
