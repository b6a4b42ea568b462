"""The tasks of `ifail` other than optimising, and what the workspace holds."""

import re

import numpy as np
import pytest
from guide_problems import altered, pendulum, run
from numpy.testing import assert_allclose, assert_array_equal

from dynowrap.legacy._examples import dyno_problems as problems


def test_the_sizes_need_no_callback_and_the_guides_suffice():
    sizes = run(problems.minimum_time(), ifail=-3, process=lambda *arguments: 1 / 0)
    assert sizes.ifail == 0 and (len(sizes.rw), len(sizes.iw), len(sizes.lw)) == (sizes.nrw, sizes.niw, sizes.nlw)
    assert run(problems.minimum_time(), nrw=sizes.nrw, niw=sizes.niw, nlw=sizes.nlw).success
    assert run(problems.minimum_time(), nrw=60000, niw=400, nlw=50).success
    assert run(problems.minimum_time(), {13: 1}, ifail=-3).nrw < sizes.nrw / 2


@pytest.mark.parametrize("name", ["nrw", "niw", "nlw"])
def test_a_small_workspace_is_refused_with_the_size_needed(name):
    needed = run(pendulum(), ifail=-3)[name]
    with pytest.raises(ValueError, match=f"{name} must be at least {needed}; got {needed - 1}"):
        run(pendulum(), **{name: needed - 1})


def test_the_layout_is_as_documented():
    result = run(pendulum())
    rw, iw, lw = result.rw, result.iw, result.lw
    assert iw[1:8].tolist() == [2, 2, 2, 4, 2, 1, 0] and iw[30] == result.nit
    for place, name in enumerate(["t", "u", "p", "J", "multipliers", "xi"], 50):
        assert_array_equal(rw[iw[place] - 1 :][: result[name].size], result[name].ravel("F"))
    assert_allclose(rw[5:7], [result.t.sum(), max(abs(result.J[1]), -result.J[2])])
    assert iw[120:123].tolist() == [1, 1, 1]
    counts = iw[123:127]
    saved = rw[iw[57] - 1 :][: 3 * counts.sum()].reshape(-1, 3)
    assert_allclose(saved[counts.cumsum() - 1], np.column_stack([result.t.cumsum(), result.xi.T]))
    assert lw[:4].all() and lw[15:19].tolist() == [True, True, False, False]
    assert run(pendulum(), ifail=-1).lw[15:19].tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    "problem",
    [
        pendulum(),
        problems.minimum_time(),
        problems.terminal_constraints(),
        problems.terminal_constraints(linear=True),
        problems.path_by_slack(),
        problems.batch_reactor(3),
        problems.initial_state_fit(),
    ],
)
def test_right_gradients_pass_the_check(problem):
    result = run(problem, ifail=-2)
    assert result.success and result.nit == 0, result.message


def test_the_check_passes_where_the_gradient_vanishes():
    problem = problems.initial_state_fit()
    assert run(problem, ifail=-2, p=run(problem, rw=(1e-11, 1e-11, 1e-12)).p).success


def one_entry_off(place):
    def change(result):
        array = np.array(result, dtype=float)
        array[place] += 0.05
        return array

    return change


@pytest.mark.parametrize(
    ("name", "flag", "xupt", "place", "gradient", "culprit"),
    [
        ("process", 1, None, (1, 0), "dJ1/du(1,1)", "process with flag 1: dsys(2,1)"),
        ("process", 2, None, (0, 1), "dJ1/du(2,4)", "process with flag 2: dsys(1,2)"),
        ("process", -2, None, (0, 1), "dJ0/dp(2)", "process with flag -2: dsys(1,2)"),
        ("costi", 0, 3, 1, "dJ0/dp(2)", "costi with flag 0, xupt 3: sys(2)"),
        ("costni", 2, None, (1, 2, 0), "dJ0/du(2,3)", "costni with flag 2: sys(2,3,1)"),
        ("costni", 4, None, (3, 1), "dJ1/dt(4)", "costni with flag 4: sys(4,2,1)"),
    ],
)
def test_the_check_names_what_disagrees(name, flag, xupt, place, gradient, culprit, capsys):
    result = run(altered(pendulum(), name, flag, one_entry_off(place), xupt), {3: 1}, ifail=-2)
    assert (result.success, result.ifail) == (False, 17)
    assert gradient in re.findall(r"(dJ\S+) =", result.message)
    assert re.findall(r"(\w+ with flag .*\)) =", result.message) == [culprit]
    assert capsys.readouterr().out == result.message + "\n"
    if name != "process":
        assert result.message.count("dJ") == 1


def test_the_check_sees_errors_in_a_tiny_cost():
    def costni(ti, xi, ui, p, flag):
        return {0: 1e-6 * (p @ p), 3: 1e-6 * p}.get(flag)

    assert run(problems.initial_state_fit(), costni=costni, p=[1, 1], ifail=-2).ifail == 17


def test_the_check_suspects_ista_when_the_partials_are_right():
    result = run(problems.minimum_time(), ista=[0, 1, 0], ifail=-2)
    assert "dJ2/du(1,1)" in result.message and "dJ1" not in result.message and "ista" in result.message


def test_missing_derivatives_never_pass_for_an_optimum():
    result = run(altered(problems.initial_state_fit(), "process", -2, lambda result: None))
    assert (result.success, result.ifail) == (False, 17)
    assert "process with flag -2: dsys(1,1)" in result.message


@pytest.mark.parametrize(
    ("problem", "ista"), [(problems.initial_state_fit(), [0]), (problems.terminal_constraints(), [0, 1, 1])]
)
def test_a_wrong_ista_never_passes_for_an_optimum(problem, ista):
    result = run(problem, ista=ista)
    assert result.ifail == 17 and "ista" in result.message
