"""`verbose=True` prints a line for each iteration."""

import re

import numpy as np
import pytest

import dynowrap as dw

NAMES = ["iteration", "cost", "violation", "stationarity", "barrier", "step", "regularisation", "nodes"]


def problem(limit=1.0, **options):
    return dw.Problem(
        lambda t, x, u, p: [x[1], u[0] - np.sin(x[0])],
        x0=[2, 0],
        tf=4,
        controls=[dw.Control(0, lower=-limit, upper=limit)],
        **(options or {"running_cost": lambda t, x, u, p: x @ x + u @ u}),
    )


def columns(printed):
    """The method's name, and each column by its heading, with NaN for blanks."""
    method, heading, *lines = printed.splitlines()
    assert heading.split() == NAMES
    ends = [0, *(word.end() for word in re.finditer(r"\w+", heading))]
    return method, {
        name: np.array([float(line[start:end].strip() or "nan") for line in lines])
        for name, start, end in zip(NAMES, ends, ends[1:], strict=False)
    }


@pytest.mark.parametrize("method", ["multiple-shooting", "dyno"])
def test_the_lines_tell_what_a_callback_is_told(method, capsys):
    told = []
    dw.solve(problem(), method=method, verbose=True, callback=told.append)
    name, log = columns(capsys.readouterr().out)
    assert name == method
    assert log["iteration"].tolist() == [progress.iteration for progress in told]
    np.testing.assert_allclose(log["cost"], [progress.cost for progress in told], rtol=1e-8)
    np.testing.assert_allclose(log["violation"], [progress.violation for progress in told], rtol=1e-2)


def test_the_figures_are_those_of_the_iterate_on_their_line(capsys):
    solution = dw.solve(problem(), method="multiple-shooting", verbose=True)
    _, log = columns(capsys.readouterr().out)
    assert log["iteration"].tolist() == list(range(1, solution.iterations + 1))
    assert log["cost"][-1] == pytest.approx(solution.cost, rel=1e-6)  # That is the judge's, and agrees to `rtol`.
    assert log["stationarity"][-1] <= 1e-7 < 1e-3 < log["stationarity"][0]
    assert 0 < log["barrier"][-1] < 1e-6 * log["barrier"][0]
    assert np.all((log["step"] > 0) & (log["step"] <= 1)) and log["step"][-1] == 1
    assert np.all(np.diff(log["nodes"]) >= 0) and log["nodes"][0] >= 21


def test_a_concave_cost_shows_as_regularisation_and_a_maximum_keeps_its_sign(capsys):
    concave = problem(running_cost=lambda t, x, u, p: (u[0] + 0.1) ** 2, maximize=True)
    solution = dw.solve(concave, method="multiple-shooting", verbose=True)
    _, log = columns(capsys.readouterr().out)
    assert log["regularisation"].max() > 0 == log["regularisation"][-1]
    assert log["cost"][-1] == pytest.approx(solution.cost) and solution.cost > 0


def test_what_a_method_lacks_is_left_blank(capsys):
    dw.solve(problem(np.inf), method="multiple-shooting", verbose=True)
    _, log = columns(capsys.readouterr().out)
    assert [name for name in NAMES if np.isnan(log[name]).any()] == ["barrier"]
    dw.solve(problem(), method="dyno", verbose=True)
    _, log = columns(capsys.readouterr().out)
    assert np.isnan([log["barrier"], log["regularisation"], log["nodes"]]).all()


def test_it_changes_no_result_and_is_off_by_default(capfd):
    quiet = dw.solve(problem(), method="multiple-shooting")
    assert capfd.readouterr() == ("", "")
    np.testing.assert_array_equal(dw.Solver(problem(), method="multiple-shooting", verbose=True).solve().u, quiet.u)
