"""Each problem from its plain guess with no options, judged by SciPy's replay against another solver's optimum."""

import entrant
import pytest
from judge import COST_TOLERANCE, VIOLATION_TOLERANCE, replay
from literature_problems import PROBLEMS

import dynowrap as dw


@pytest.mark.parametrize("method", ["auto", "dyno"])
@pytest.mark.parametrize("case", PROBLEMS, ids=lambda case: case.name)
def test_reaches_the_independent_optimum(case, method):
    solution = dw.solve(entrant.problem(case), method=method)
    assert solution.success, solution.message
    assert solution.compiled
    cost, violation = replay(case.with_relative_constraints(), solution.u, solution.p, solution.tf)
    assert violation <= VIOLATION_TOLERANCE
    assert cost == pytest.approx(case.optimum, rel=COST_TOLERANCE)
    assert solution.cost == pytest.approx(cost, rel=COST_TOLERANCE)
