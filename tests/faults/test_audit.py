"""A sample of what `make audit` runs."""

import pytest
from generated import PAIRS, trial

ROUNDS = 3  # Of every pair of family and engine.


@pytest.mark.parametrize("seed", range(ROUNDS * len(PAIRS)))
def test_no_generated_problem_comes_back_wrong_as_a_success(seed):
    result = trial(seed)
    assert result.verdict != "false success", result


def test_a_small_part_of_the_cost_is_settled_on_top_of_an_offset():
    assert trial(2742).verdict == "right"


@pytest.mark.parametrize("seconds", [0.2, 0.5])
def test_a_time_limit_that_cuts_the_second_look_short_leaves_no_success(seconds):
    """The first descent takes the guess for stationary."""
    assert trial(1767, seconds).verdict != "false success"
