"""A sample of what `make audit` runs."""

import pytest
from generated import PAIRS, trial

ROUNDS = 3  # Of every pair of family and engine.


@pytest.mark.parametrize("seed", range(ROUNDS * len(PAIRS)))
def test_no_generated_problem_comes_back_wrong_as_a_success(seed):
    result = trial(seed)
    assert result.verdict != "false success", result
