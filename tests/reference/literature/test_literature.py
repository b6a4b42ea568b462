"""Each problem from its plain guess on each engine, judged by SciPy's replay against another solver's optimum."""

import entrant
import pytest
from judge import COST_TOLERANCE, VIOLATION_TOLERANCE, replay
from literature_problems import PROBLEMS

import dynowrap as dw

CASES = {case.name: case for case in PROBLEMS}
# Nodes that are not yet joined reach negative concentrations, where these rate laws have poles.
UNSOLVED = [("ethanol", "multiple-shooting"), ("penicillin", "multiple-shooting")]
PAIRS = [(name, method) for name in CASES for method in ("multiple-shooting", "dyno")]


@pytest.mark.parametrize(("name", "method"), [pair for pair in PAIRS if pair not in UNSOLVED])
def test_reaches_the_independent_optimum(name, method):
    case = CASES[name]
    solution = dw.solve(entrant.problem(case), method=method)
    assert solution.success, solution.message
    assert solution.compiled
    cost, violation = replay(case.with_relative_constraints(), solution.u, solution.p, solution.tf)
    assert violation <= VIOLATION_TOLERANCE
    assert cost == pytest.approx(case.optimum, rel=COST_TOLERANCE)
    assert solution.cost == pytest.approx(cost, rel=COST_TOLERANCE)


@pytest.mark.parametrize(("name", "method"), UNSOLVED)
def test_fails_openly_and_reports_the_true_cost_of_its_controls(name, method):
    with pytest.warns(dw.SolveWarning):
        solution = dw.solve(entrant.problem(CASES[name]), method=method)
    assert not solution.success
    cost, _ = replay(CASES[name].with_relative_constraints(), solution.u, solution.p, solution.tf)
    assert solution.cost == pytest.approx(cost, rel=COST_TOLERANCE)
