"""The guide's examples."""

import pytest
from guide_problems import run

from dynowrap.legacy._examples import dyno_problems as problems
from dynowrap.legacy._examples import fikar_latifi
from dynowrap.legacy._examples.check import Publication

DATA = Publication("fikar_latifi")
CASES = [
    ("Example 1", "final time", problems.minimum_time(), {}),
    ("5.1", "J", problems.terminal_constraints(), {}),
    ("5.2", "J", problems.terminal_constraints(linear=True), {}),
    ("5.3 integral", "J, equal lengths", problems.path_by_integral(), {7: 2}),
    ("5.3 slack", "J, equal lengths", problems.path_by_slack(), {7: 2}),
    ("5.4, 6 intervals", "yield, free lengths", problems.batch_reactor(), {}),
    ("5.5", "profit", problems.stirred_tank(), {}),
    ("5.6", "p", problems.initial_state_fit(), {}),
]


def test_derivatives_written_by_hand_meet_every_figure():
    checks = list(fikar_latifi.checks())
    assert [check for check in checks if not check.passed] == []
    assert len(checks) == sum(map(len, DATA.examples.values()))


@pytest.mark.parametrize("sqp", [0, 1])
@pytest.mark.parametrize("integrator", [0, 1])
@pytest.mark.parametrize(("example", "quantity", "problem", "info"), CASES, ids=[case[0] for case in CASES])
def test_every_method_from_the_plain_guess(example, quantity, problem, info, integrator, sqp):
    def solve(rw):
        result = run(problem, {**info, 14: integrator, 15: sqp, 16: 1}, rw=rw)
        assert result.success, result.message
        return result.p if quantity == "p" else abs(result.fun)

    check = DATA.check(example, quantity, solve((1e-10, 1e-10, 1e-10)))
    assert check.passed, check
    # Section 5.3 is so flat that the default tolerance stops short, though well below the guide's own results.
    assert solve(None) == pytest.approx(check.reference, abs=2e-4 if example.startswith("5.3") else 1e-5)
