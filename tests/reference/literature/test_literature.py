"""Each problem from its plain guess on each engine, judged by SciPy's replay against another solver's optimum."""

import dataclasses

import entrant
import pytest
from judge import COST_TOLERANCE, VIOLATION_TOLERANCE, replay
from literature_problems import PROBLEMS

import dynowrap as dw

CASES = {case.name: case for case in PROBLEMS}
PAIRS = [(name, method) for name in CASES for method in ("multiple-shooting", "dyno")]
PAIRS.remove(("penicillin", "multiple-shooting"))  # Which of its optima that finds is open; see below.


@pytest.mark.parametrize(("name", "method"), PAIRS)
def test_reaches_the_independent_optimum(name, method):
    case = CASES[name]
    solution = dw.solve(entrant.problem(case), method=method)
    assert solution.success, solution.message
    assert solution.compiled
    cost, violation = replay(case.with_relative_constraints(), solution.u, solution.p, solution.tf)
    assert violation <= VIOLATION_TOLERANCE
    assert cost == pytest.approx(case.optimum, rel=COST_TOLERANCE)
    assert solution.cost == pytest.approx(cost, rel=COST_TOLERANCE)


@pytest.mark.parametrize(("name", "best", "spread"), [("ethanol", -20412.19, 1e-4), ("penicillin", -87.996, 6e-3)])
def test_fed_batch_reactors_on_twenty_intervals(name, best, spread):
    """Their rate laws have poles at negative concentrations. Penicillin has an optimum for each time of its peak."""
    case = dataclasses.replace(CASES[name], intervals=20)
    solution = dw.solve(entrant.problem(case), method="multiple-shooting")
    assert solution.success, solution.message
    cost, violation = replay(case.with_relative_constraints(), solution.u, solution.p, solution.tf)
    assert violation <= VIOLATION_TOLERANCE
    assert solution.cost == pytest.approx(cost, rel=COST_TOLERANCE)
    assert cost == pytest.approx(best, rel=spread)
