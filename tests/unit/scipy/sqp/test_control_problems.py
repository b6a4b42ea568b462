"""The SQP methods on the guide's hardest programs, through the DYNO core."""

import pytest
from guide_problems import run

from dynowrap.legacy._examples import dyno_problems


@pytest.mark.parametrize("method", [0, 1])
def test_a_sharply_curved_constraint_from_a_warm_start(method):
    problem = dyno_problems.path_by_integral()
    fixed = run(problem, {7: 2, 15: method, 16: 1}, rw=(1e-9, 1e-9, 1e-8))
    free = run(problem, {15: method, 16: 1}, u=fixed.u, rw=(1e-9, 1e-9, 1e-6))
    assert fixed.success
    assert free.success
    assert 0.167487 <= free.fun < fixed.fun - 1e-5


def test_a_flat_valley_is_followed_to_its_end():
    result = run(dyno_problems.path_by_slack(), {7: 2, 16: 1}, rw=(1e-10, 1e-10, 1e-6))
    assert result.success
    assert result.fun == pytest.approx(0.1698756, abs=2e-6)


@pytest.mark.filterwarnings("ignore::dynowrap.SolveWarning")
@pytest.mark.parametrize("method", [0, 1])
def test_infeasibility_shows_through_the_integrator_noise(method):
    assert run(dyno_problems.minimum_time(), {15: method}, uu=0.5).ifail == 4
