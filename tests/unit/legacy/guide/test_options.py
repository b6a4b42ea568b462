"""Each option of the guide has the effect that it promises."""

import io
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from guide_problems import TIGHT, altered, counter, pendulum, run
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import dynowrap as dw
from dynowrap import legacy
from dynowrap.legacy._examples import dyno_problems as problems

TRACED = {16: 1}


@pytest.fixture(scope="module")
def optimum():
    result = run(pendulum(), rw=TIGHT)
    assert result.success
    return result


def shape_of(values):
    """Equal values get the same digit, in the order of their first appearance."""
    distinct = list(dict.fromkeys(values))
    return "".join(str(distinct.index(value) + 1) for value in values)


def test_zeros_ask_for_the_defaults(capsys):
    result = legacy.dyno(**{**problems.terminal_constraints(), "info": [0] * 16}, rw=np.zeros(5))
    assert result.iw[10:26].tolist() == [40, 999, 2, 6, 200, 3, 2, 0, 0, 10, 1, 1, 0, 0, 0, 0]
    assert result.rw[:5].tolist() == [1e-7, 1e-7, 1e-5, 1e-3, 0]
    assert "Result" in capsys.readouterr().out


def test_minus_one_in_a_sequence_is_option_zero(capsys):
    result = legacy.dyno(**{**problems.terminal_constraints(), "info": [0, 0, -1, 0, 0, -1]}, ifail=-1)
    assert result.iw[[12, 15]].tolist() == [0, 0]
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("t0", [0, 1.5])
def test_simulation_from_the_starting_time_matches_scipy(t0):
    problem = pendulum()
    result = run(problem, ifail=-1, rw=[1e-11, 1e-11, 0, 0, t0])
    p, u = result.p, result.u
    y, ends = [*problem["process"](t0, None, None, p, -1), 0, 0, 0], []
    for j in range(4):

        def rates(t, y, j=j):
            return [*problem["process"](t, y, u[:, j], p, 0), *problem["costi"](t, y, u[:, j], p, -1, 0, j + 1)]

        y = solve_ivp(rates, t0 + np.array([j, j + 1]) / 2, y, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        ends.append(y[:2])
    assert_allclose(result.xi, np.transpose(ends), atol=1e-8)
    assert_allclose(result.J, y[2:] + problem["costni"](result.t, np.transpose(ends), u, p, 0), atol=1e-8)
    assert (result.nit, result.rw[5]) == (0, t0 + 2)
    assert_array_equal(u, problem["u"])


@pytest.mark.parametrize("entry", [1, 2])
def test_integrator_tolerances(entry):
    exact, loose = (run(pendulum(), ifail=-1, rw={1: 1e-11, 2: 1e-11, entry: tol}) for tol in (1e-11, 1e-4))
    assert 1e-8 < abs(loose.fun - exact.fun) < 1e-2
    assert counter(loose, "forward_steps") < counter(exact, "forward_steps") / 1.5


def test_optimiser_tolerance(optimum):
    loose = run(pendulum(), TRACED, rw=(*TIGHT[:2], 1e-2))
    assert loose.success and loose.nit < optimum.nit
    assert abs(loose.fun - optimum.fun) > 1e-7


def test_ista_zero_saves_an_adjoint_and_three_takes_short_steps():
    results = [run(problems.minimum_time(), {2: 1}, ista=ista) for ista in ([0, 1, 1], [0, 1, 0])]
    assert [counter(result, "adjoints") for result in results] == [2, 1]

    def costi(t, x, u, p, flag, xupt, nti):
        return [max(0.0, 0.03**2 - (t - 0.6) ** 2) ** 2]

    pulse = dict(process=lambda t, x, u, p, flag: [0.0], costi=costi, costni=None, nsta=1, t=[1], info={})
    plain, careful = (run(pulse, ifail=-1, ista=[ista], rw=(1e-8, 1e-14)) for ista in (1, 3))
    assert careful.fun == pytest.approx(16 / 15 * 0.03**5, rel=1e-4)
    assert counter(plain, "forward_steps") < counter(careful, "forward_steps")


def test_line_search_limit():
    def costni(ti, xi, ui, p, flag):
        return [np.sqrt(1e-6 + (p[0] - 0.001) ** 2)]

    problem = dict(process=lambda t, x, u, p, flag: [0.0], costi=None, costni=costni, nsta=1, t=[1], p=[0.002])
    short, long = (run({**problem, "info": {7: 4, 16: 1, 2: 1}}, {1: limit}) for limit in (1, 40))
    assert long.fun < short.fun
    assert long.fun < np.sqrt(2e-6)


def test_iteration_limit():
    result = run(pendulum(), {2: 2})
    assert (result.success, result.ifail, result.nit) == (False, 1, 2)
    assert "info(2)" in result.message


def test_each_print_level_adds_to_the_last(capfd):
    texts = []
    for level in range(5):
        result = run(pendulum(), {3: level, 16: 1})
        texts.append(capfd.readouterr().out)
    assert texts[0] == ""
    assert len(texts[1].splitlines()) == texts[1].count("Iteration") == result.nit
    for level, word in [(2, "Result"), (3, "=line"), (3, "Initial trajectory"), (3, "Final"), (4, "Gradient check")]:
        assert [word in text for text in texts] == [i >= level for i in range(5)]


def test_output_unit(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    stream = io.StringIO()
    for unit in (17, stream):
        run(pendulum(), {3: 2, 4: unit}, ifail=-1)
    assert capfd.readouterr().out == ""
    run(pendulum(), {3: 2}, ifail=-1)
    assert (tmp_path / "fort.17").read_text() == stream.getvalue() == capfd.readouterr().out != ""


def test_flag_minus_three_gets_the_integrals(capsys):
    problem = pendulum()
    problem["process"] = lambda t, x, u, p, flag: [t, *x] if flag == -3 else pendulum()["process"](t, x, u, p, flag)
    result = run(problem, {3: 1}, ifail=-1, costni=None)
    table = np.loadtxt(io.StringIO(capsys.readouterr().out))
    assert_allclose(table[0], [0, 1.06, 0.24, 0, 0, 0])
    assert_allclose(table[-1], [2, *result.xi[:, -1], *result.J], rtol=1e-7)


def gradient_error(info):
    exact, rough = (run(pendulum(), {**TRACED, **options}, ifail=-2).gradient for options in ({}, info))
    return abs(rough - exact).max()


def test_cap_on_saved_states():
    free, capped = (run(pendulum(), info, ifail=-1, rw=TIGHT) for info in ({}, {5: 4}))
    assert counter(capped, "saved_on_interval") <= 4 < counter(free, "saved_on_interval")
    assert capped.nrw < free.nrw
    assert gradient_error({5: 3}) > 10 * gradient_error({5: 12}) > 0


def test_each_interpolation_beats_the_one_before():
    errors = [gradient_error({5: 8, 6: order}) for order in range(4)]
    assert all(rough > 3 * fine > 0 for rough, fine in pairwise(errors))


@pytest.mark.parametrize("kinds", range(1, 8))
def test_only_the_chosen_kinds_move(kinds):
    problem = {**pendulum(), "ncste": 0}
    problem = altered(problem, "costi", -1, lambda values: [values[0], 0, 1])
    result = run(problem, {7: kinds, 16: 1})
    assert result.success
    assert [not np.array_equal(result[name], problem[name]) for name in "tup"] == [bool(kinds & k) for k in (1, 2, 4)]


@pytest.mark.parametrize(
    ("info", "name", "compare"),
    [
        ({8: 1}, "backward_sweeps", lambda new, old: new == 0 < old),
        ({13: 1}, "saved", lambda new, old: new < old / 2),
        ({13: 1}, "reintegrations", lambda new, old: new > 0 == old),
        ({14: 1}, "forward_steps", lambda new, old: new > old),
    ],
)
def test_other_methods_reach_the_optimum_by_other_work(optimum, info, name, compare):
    result = run(pendulum(), {**TRACED, **info}, rw=(*TIGHT[:2], 1e-8))
    assert result.success and result.fun == pytest.approx(optimum.fun, abs=1e-6)
    assert compare(counter(result, name), counter(optimum, name))


def test_the_second_sqp_takes_another_path(optimum):
    result = run(pendulum(), {**TRACED, 15: 1}, rw=TIGHT)
    assert result.success and result.fun == pytest.approx(optimum.fun, abs=1e-7)
    assert_allclose(result.multipliers, optimum.multipliers, rtol=1e-2)
    first, second = (run(pendulum(), {**TRACED, 2: 5, 15: method}) for method in (0, 1))
    assert abs(first.u - second.u).max() > 1e-4


@pytest.mark.parametrize(
    ("info", "expected"),
    [
        ({10: 1, 12: 2}, "12121212"),
        ({10: 1, 12: 4}, "12341234"),
        ({10: 4, 12: 2}, "12123434"),
        ({10: 1, 12: 3}, "12312312"),
        ({9: 3, 10: 3}, "12333333"),
        ({10: 3}, "12333333"),
        ({9: 2, 10: 2}, "11112222"),
        ({9: 2, 10: 2, 11: 2}, "11223333"),
        ({9: 2, 10: 2, 11: 3}, "12334444"),
        ({9: 1, 10: 2}, "12345678"),
    ],
)
def test_patterns(info, expected):
    result = run(pendulum(8), {**TRACED, **info})
    assert result.success
    assert [shape_of(values.tolist()) for values in (result.t, *result.u)] == [expected] * 3


def test_tied_intervals_get_the_optimum_of_the_coarser_problem():
    problem = problems.batch_reactor
    tied, coarse = run(problem(6), {9: 2, 10: 3}, rw=TIGHT), run(problem(3), rw=TIGHT)
    assert tied.fun == pytest.approx(coarse.fun, abs=1e-7)


def test_mesh_refinement_adds_intervals_and_tightens(capsys):
    refined = run(pendulum(8), {**TRACED, 3: 2, 9: 1, 10: 2, 11: 3}, rw={1: 1e-8, 2: 1e-8, 3: 1e-6, 4: 1e-4})
    assert [line for line in capsys.readouterr().out.splitlines() if line.startswith("Pass")] == [
        "Pass 1: 8 variables, rtol 1.00E-04, atol 1.00E-04, NLP tolerance 1.00E-04",
        "Pass 2: 14 variables, rtol 1.00E-06, atol 1.00E-06, NLP tolerance 1.00E-05",
        "Pass 3: 26 variables, rtol 1.00E-08, atol 1.00E-08, NLP tolerance 1.00E-06",
    ]
    assert refined.success and counter(refined, "passes") == 3
    assert refined.fun == pytest.approx(run(pendulum(8), TRACED, rw=TIGHT).fun, abs=1e-5)


def test_a_coarse_mesh_gives_way_to_bounds_that_exclude_each_other():
    lower, upper = np.full((2, 4), -3.0), np.full((2, 4), 3.0)
    lower[1, 0], upper[1, 1] = 0.01, -0.01
    result = run(pendulum(), {**TRACED, 9: 1, 10: 2}, ul=lower, uu=upper)
    assert result.success and result.u[1, 0] >= 0.01 and result.u[1, 1] <= -0.01
    with pytest.raises(ValueError, match=r"tie u\(2,2\)"):
        run(pendulum(), {10: 1}, ul=lower, uu=upper)


HAND_CODED = {
    1: {("process", 1)},
    2: {("process", 2)},
    4: {("process", 3)},
    8: {("process", -2)},
    16: {("costni", flag) for flag in (1, 2, 3, 4)},
    32: {("costi", flag) for flag in (0, 1, 2)},
}
VALUES = {("process", 0), ("process", -1), ("costi", -1), ("costni", 0)}


def spied(calls):
    def spy(name, routine):
        def counted(*arguments):
            calls[name, arguments[4]] += 1
            return routine(*arguments)

        return counted

    problem = pendulum()
    return {**problem, **{name: spy(name, problem[name]) for name in ("process", "costi", "costni")}}


@pytest.mark.parametrize("choice", [0, 1, -1, -2, -4, -6, -8, -16, -32, -63])
def test_only_the_masked_derivatives_are_asked_for(choice):
    calls = Counter()
    result = run(spied(calls), {16: choice, 2: 2}, compile=False)
    mask = {0: 63, 1: 0}.get(choice, -choice)
    assert set(calls) == VALUES.union(*(flags for bit, flags in HAND_CODED.items() if bit & mask))
    assert_allclose(result.u, run(pendulum(), {**TRACED, 2: 2}).u, atol=1e-5)


@pytest.mark.parametrize("choice", [1, -6, -48])
def test_traced_derivatives_are_exact(choice):
    by_hand, traced = (run(pendulum(), {16: option}, ifail=-2) for option in (0, choice))
    assert by_hand.success and traced.success
    assert_allclose(traced.gradient, by_hand.gradient, atol=1e-12)


def test_a_traced_solve_leaves_python(optimum):
    calls = Counter()
    result = run(spied(calls), TRACED, rw=TIGHT)
    assert result.fun == pytest.approx(optimum.fun, abs=1e-8)
    assert calls["process", 0] < result.iw[38] / 20


def test_what_does_not_trace_gets_differences_and_one_warning():
    problem = altered(pendulum(), "process", 0, lambda rates: np.frombuffer(np.array(rates, "f8").tobytes()))
    with pytest.warns(dw.TraceWarning, match="process") as caught:
        result = run(problem, TRACED, ifail=-2)
    assert len(caught) == 1 and caught[0].filename.endswith("guide_problems.py")
    assert_allclose(result.gradient, run(pendulum(), ifail=-2).gradient, atol=1e-8)


@pytest.mark.parametrize("differences", [0, 1])
def test_a_cost_as_small_as_the_absolute_tolerance(differences):
    def process(t, x, u, p, flag):
        return u if flag == 0 else [1]

    def costi(t, x, u, p, flag, xupt, nti):
        return 1e-6 * (x**2 + u**2)

    result = legacy.dyno(process, costi, None, nsta=1, t=[0.05] * 20, u=0, info={3: 0, 8: differences, 16: 1})
    assert result.success
    assert_allclose(result.u[0], -np.sinh(1 - np.linspace(0.025, 0.975, 20)) / np.cosh(1), atol=5e-3)


def test_a_process_that_unpacks_the_states_can_print(capsys):
    def process(t, x, u, p, flag):
        position, speed = x
        return {0: [speed, u[0]], -1: [1, 0], -3: f"at {position:.3f}"}.get(flag)

    assert legacy.dyno(process, None, None, nsta=2, t=[1], u=1, ifail=-1).success
    assert "at 1.500" in capsys.readouterr().out
