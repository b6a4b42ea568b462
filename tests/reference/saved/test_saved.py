"""What version 0.1.0 saved and pickled still opens, shows the same and can be worked with. See write_files.py."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from pytest import approx
from saved_problems import EVERY_PART, SOLVES, WELLS, experiment, observed

import dynowrap as dw

FILES = Path(__file__).with_name("files")
SOLVED = [name for name in SOLVES if name != "failed"]


def unpickled(name):
    with open(FILES / f"{name}.pickle", "rb") as stream:
        return pickle.load(stream)


@pytest.fixture(params=["npz", "pickle"])
def opened(request):
    return unpickled if request.param == "pickle" else lambda name: dw.load(FILES / f"{name}.npz")


def assert_shows_as_it_did(solution, name):
    now, then = observed(solution), json.loads((FILES / f"{name}.json").read_text())
    assert type(solution) is dw.Solution and type(solution.status) is dw.Status
    for part in "fields", "report", "html":
        assert_equal(now[part], then[part])
    for part in "state", "control":
        assert_allclose(now[part], then[part], rtol=1e-12, atol=1e-14)
    assert list(now["panels"]) == list(then["panels"])
    for label, lines in then["panels"].items():
        for line, former in zip(now["panels"][label], lines, strict=True):
            assert_allclose(line, former, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", SOLVES)
def test_a_solution_comes_back_whole(opened, name):
    assert_shows_as_it_did(opened(name), name)


@pytest.mark.parametrize("name", SOLVES)
def test_saving_it_again_writes_the_same_arrays(opened, name, tmp_path):
    pickle.loads(pickle.dumps(opened(name))).save(tmp_path / "again.npz")
    with np.load(tmp_path / "again.npz") as now, np.load(FILES / f"{name}.npz") as then:
        assert_equal(dict(now), dict(then))


@pytest.mark.parametrize("name", SOLVED)
def test_it_serves_as_a_guess_and_replays(opened, name):
    (problem, method), saved = SOLVES[name], opened(name)
    assert dw.solve(problem, method=method, guess=saved).cost == approx(saved.cost, rel=1e-5, abs=1e-9)
    assert_allclose(dw.simulate(problem, u=saved).x, saved.x, atol=1e-4)
    with pytest.warns(dw.SolveWarning, match="time limit"):
        unmoved = dw.solve(problem, method="dyno", guess=saved, time_limit=0)
    assert_allclose(unmoved.u, saved.u, atol=1e-7)  # A guess is read a little inside each interval.


def test_a_failed_solve_serves_as_a_guess(opened):
    """A wider bound lets u = -1 hold the state at 1."""
    saved = opened("failed")
    assert saved.status is dw.Status.INTEGRATION_FAILED and np.isnan(saved.x[-1, 0])
    held = SOLVES["failed"][0].replace(controls=[dw.Control(0, -1, 1)], tf=0.5, running_cost=None)
    held = held.replace(constraints=[dw.Final(lambda t, x, u, p: x, equals=1)])
    assert_allclose(dw.solve(held, method="dyno", guess=saved).u, -1, atol=1e-4)


def test_problems():
    problems = unpickled("problems")
    assert problems.pop("every_part") == EVERY_PART
    for name in SOLVED:
        problem, method = SOLVES[name]
        assert problems[name] == problem
        assert dw.solve(problems[name], method=method).cost == approx(unpickled(name).cost, rel=1e-5, abs=1e-9)


def test_signal_status_and_warning():
    assert unpickled("signal")(np.array([0.1, 0.5, 1.0])).tolist() == [1, 3, 2]
    assert all(status is dw.Status(number) for number, status in enumerate(unpickled("status")))
    assert type(unpickled("warning")) is dw.SolveWarning


def test_experiment():
    saved = unpickled("experiment")
    assert_equal((saved.t, saved.y, saved.sigma), (experiment().t, experiment().y, experiment().sigma))
    decay = dw.Problem(lambda t, x, u, p: -p * x, [1], 1, parameters={"k": 5.0})
    assert dw.fit(decay, saved, method="single-shooting").values == approx([0.7], rel=1e-6)


def test_solver_progress_and_multistart():
    """The wells lie at the outer roots of 4 p**3 - 4 p + 0.3."""
    deep, _, shallow = np.sort(np.roots([4, 0, -4, 0.3]))
    solver, results, progress = map(unpickled, ("solver", "multistart", "progress"))
    assert solver.problem == WELLS
    assert solver.solve(guess=results[0]).p == approx([deep], abs=1e-4)
    assert [optimum.result.p[0] for optimum in results.optima] == approx([deep, shallow], abs=1e-4)
    assert len(results) == sum(optimum.starts for optimum in results.optima) == 8
    assert repr(results).startswith("8 starts: 2 distinct optima, 0 failed")
    assert (progress[0].iteration, progress[0].method) == (1, "dyno")


def test_pickle_needs_no_import_beforehand():
    script = f"import pickle; print(pickle.load(open({str(FILES / 'discrete.pickle')!r}, 'rb')).status.name)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "SUCCESS\n"


def test_only_former_modules_have_stand_ins():
    with pytest.raises(ModuleNotFoundError):
        __import__("dynowrap._solution.nothing")
