import numpy as np
import pytest
from fit_cases import PINENE, TIMES, decay, decay_data, noisy, pinene, reference
from scipy.optimize import least_squares, lsq_linear

import dynowrap as dw


def first_state(t, x, u, p):
    return x[0]


@pytest.mark.parametrize("guess", [0, 1e-12, 1e-3, 1])
def test_alpha_pinene_reaches_the_known_minimum(guess):
    result = dw.fit(pinene(guess), PINENE)
    assert result.success and result.compiled
    assert result.cost == pytest.approx(19.872, abs=5e-4)
    assert np.sum(result.residuals**2) == pytest.approx(result.cost)


@pytest.mark.parametrize("options", [{}, {"compile": False}, {"method": "multiple-shooting"}])
def test_alpha_pinene_with_logarithmic_unknowns(options):
    assert dw.fit(pinene(1e-4, log=True), PINENE, **options).cost == pytest.approx(19.872, abs=5e-4)


@pytest.mark.parametrize(
    ("second", "gram", "compile"),
    [(1e-6, 1e-9, True), (1e6, 1e9, True), (1e6, 1e-9, True), (1e-6, 1e9, True), (1e-6, 1e-9, False), (1e3, 1, False)],
)
def test_units_do_not_matter(second, gram, compile):
    plain = dw.fit(decay(x0=dw.Free(1)), decay_data(0.02))
    data = dw.Experiment(TIMES * second, decay_data(0.02).y * gram)
    scaled = dw.fit(decay(x0=dw.Free(1)), data, compile=compile)
    np.testing.assert_allclose(scaled.values * [second, 1 / gram], plain.values, rtol=1e-5)
    np.testing.assert_allclose(scaled.stderr * [second, 1 / gram], plain.stderr, rtol=1e-3)


def test_gaps_repeats_order_and_weights_match_a_closed_form_fit():
    t = np.array([3, 0, 1, 1, 5, 2, 0.5, 4])
    y, sigma = noisy(2 * np.exp(-0.7 * t), 0.05), np.linspace(0.02, 0.1, 8)
    y[5] = np.nan

    def residuals(v):
        return (y - v[1] * np.exp(-v[0] * t)) / sigma

    expected = least_squares(lambda v: np.nan_to_num(residuals(v)), [1, 1], xtol=1e-14, ftol=1e-14).x
    result = dw.fit(decay(x0=dw.Free(1)), dw.Experiment(t, y, sigma=sigma))
    np.testing.assert_allclose([*result.p, *result.x0], expected, rtol=1e-6)
    np.testing.assert_allclose(result.residuals[:, 0], residuals(expected), atol=1e-4)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_agree_with_scipy(loss):
    y = decay_data(0.01).y[:, 0] + (np.arange(20) == 6)
    expected = least_squares(lambda k: y - 2 * np.exp(-k * TIMES), [1], loss=loss, f_scale=0.03, ftol=1e-14, gtol=1e-14)
    result = dw.fit(decay(), (TIMES, y), loss=loss, f_scale=0.03)
    assert (result.p[0], result.cost) == pytest.approx((expected.x[0], 2 * expected.cost), rel=1e-5)
    assert result.stderr[0] < 0.2 * dw.fit(decay(), (TIMES, y)).stderr[0]


def test_experiments_share_some_unknowns_and_own_others():
    def arrhenius(t, x, u, p):
        return -p[0] * np.exp(-p[1] / p[2]) * x

    problem = dw.Problem(arrhenius, {"c": 1}, 5, parameters={"a": dw.Free(1, log=True), "e": dw.Free(100), "T": 300})
    data = [
        dw.Experiment(TIMES, c * np.exp(-50 * np.exp(-1500 / kelvin) * TIMES), x0=x0, parameters={"T": kelvin})
        for kelvin, c, x0 in [(300, 1, None), (330, 3, [3]), (360, 2, {"c": dw.Free(1)})]
    ]
    result = dw.fit(problem, data)
    assert result.names == ("a", "e", "x0[c] (experiment 2)")
    np.testing.assert_allclose(result.values, [50, 1500, 2], rtol=1e-6)
    np.testing.assert_allclose(result.x0, [[1], [3], [2]], rtol=1e-6)
    assert result.experiments[1].p[2] == 330 and result.residuals.shape == (60, 1)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("inside", [False, True])
def test_a_brief_input_pulse_is_not_stepped_over(inside, compile):
    feed = dw.Signal([0, 2, 2.001], [0, 1000, 0], kind="hold")
    y = np.where(TIMES > 2, 3000 / 0.7 * np.expm1(0.0007) * np.exp(-0.7 * (TIMES - 2)), 0)
    problem = dw.Problem(
        lambda t, x, u, p: p[1] * (feed(t) if inside else u[0]) - p[0] * x, [0], 5, parameters=[dw.Free(1), dw.Free(1)]
    )
    result = dw.fit(problem, dw.Experiment(TIMES, y, inputs=() if inside else [feed]), compile=compile)
    np.testing.assert_allclose(result.p, [0.7, 3], rtol=1e-6)


def test_observe_sees_an_input_from_the_moment_it_steps():
    t, feed = np.arange(4.0), dw.Signal([0, 1, 3], [1, 2, 4], kind="hold")
    problem = dw.Problem(lambda t, x, u, p: u, [0], 3, parameters=[dw.Free(0)])
    data = dw.Experiment(t, np.array([0, 1, 3, 5]) + 0.5 * np.array([1, 2, 2, 4]), inputs=feed)
    result = dw.fit(problem, data, observe=lambda t, x, u, p: x + p * u)
    assert result.p == pytest.approx([0.5]) and result.cost < 1e-15


def test_observe_and_algebraic_states_see_a_step_at_a_measurement():
    """Tenths do not add up exactly, and the last step falls on the end."""
    t = np.arange(1, 6) / 10
    y = 2 * np.exp(-0.7 * t) + [0, 0, 1, 1, 2]
    stepped = dw.fit(decay(), (t, y), observe=lambda t, x, u, p: x + (t >= 0.3) + (t >= 0.5))
    dae = dw.Problem(
        lambda t, x, u, p: [-p[0] * x[0], x[1] - x[0] - u[0]], [2, 0], 1, parameters=dw.Free(1), algebraic=1
    )
    feed = dw.Signal([0, 0.3, 0.5], [0, 1, 2], kind="hold")
    held = dw.fit(dae, dw.Experiment(t, y, inputs=feed), observe=lambda t, x, u, p: x[1])
    assert [*stepped.p, *held.p] == pytest.approx([0.7, 0.7], rel=1e-6)


def test_an_output_need_have_no_value_in_a_gap():
    """The logarithm fails at t = 0 only, where the first output alone tells of x0."""
    problem = dw.Problem(lambda t, x, u, p: [0, p[0]], [dw.Free(1), 0], 2, parameters=dw.Free(1))
    data = dw.Experiment([0, 1, 2], [[3, np.nan], [np.nan, np.log(2)], [np.nan, np.log(4)]], sigma=0.1)
    result = dw.fit(problem, data, observe=lambda t, x, u, p: [x[0], np.log(x[1])])
    np.testing.assert_allclose([result.values, result.stderr], [[2, 3], [0.2 / np.sqrt(2), 0.1]], rtol=1e-6)


def test_the_problems_controls_stand_in_for_missing_inputs():
    problem = dw.Problem(
        lambda t, x, u, p: p * u, [0], 2, intervals=2, controls=[dw.Control([1, -1])], parameters=[dw.Free(1)]
    )
    assert dw.fit(problem, ([0.5, 1.5, 2], [1.5, 1.5, 0])).p == pytest.approx([3])


def robertson(t, x, u, p):
    return [-p[0] * x[0] + p[2] * x[1] * x[2], p[0] * x[0] - p[2] * x[1] * x[2] - p[1] * x[1] ** 2, p[1] * x[1] ** 2]


@pytest.mark.parametrize(("algebraic", "compile"), [(0, True), (1, True), (1, False)])
def test_robertson_as_a_stiff_ode_and_as_a_dae(algebraic, compile):
    times, truth = np.logspace(-4, 3, 22), [0.04, 3e7, 1e4]
    y = reference(robertson, [1, 0, 0], truth, times, "LSODA", 1e-11, 1e-16)
    dae = lambda t, x, u, p: [*robertson(t, x, u, p)[:2], x[0] + x[1] + x[2] - 1]  # noqa: E731
    guesses = [dw.Free(guess, log=True) for guess in (0.1, 1e7, 3e4)]
    problem = dw.Problem(
        dae if algebraic else robertson, [1, 0, algebraic], 1e3, parameters=guesses, algebraic=algebraic
    )
    result = dw.fit(problem, dw.Experiment(times, y, sigma=[1, 1e-5, 1]), compile=compile)
    np.testing.assert_allclose(result.p, truth, rtol=1e-5)
    np.testing.assert_allclose(result.x0, [1, 0, 0], atol=1e-9)


def test_a_discrete_model():
    problem = dw.Problem(
        lambda t, x, u, p: p * x + t, [dw.Free(0)], intervals=4, parameters=[dw.Free(1)], discrete=True
    )
    np.testing.assert_allclose(dw.fit(problem, ([1, 2, 4], [4, 3, 4.75])).values, [0.5, 8], rtol=1e-8)
    with pytest.raises(ValueError, match="not one of the 4 steps"):
        dw.fit(problem, ([1.5], [4]))


def test_a_logarithm_of_a_long_decay_gets_the_accuracy_it_needs():
    data = dw.Experiment(TIMES, np.log(2) - 3 * TIMES)
    result = dw.fit(decay(), data, observe=lambda t, x, u, p: np.log(x))
    assert result.success and result.p == pytest.approx([3], rel=1e-6)


@pytest.mark.parametrize("guess", [0.5, 9])
@pytest.mark.parametrize("observe", [None, first_state])
def test_oscillating_data_from_a_poor_guess_need_multiple_shooting(guess, observe):
    def spring(t, x, u, p):
        return [x[1], -(p[0] ** 2) * x[0] - p[1] * x[1]]

    times = np.linspace(0, 30, 150)
    y = noisy(reference(spring, [1, 0], [3, 0.02], times), 0.03)[:, : 1 if observe else 2]
    problem = dw.Problem(spring, [1, 0], 30, parameters=[dw.Free(guess, 0), dw.Free(0.01, 0, 0.05)])
    assert dw.fit(problem, (times, y), observe=observe, method="single-shooting").cost > 10
    result = dw.fit(problem, (times, y), observe=observe)
    assert result.method == "multiple-shooting"
    np.testing.assert_allclose(result.p, [3, 0.02], atol=3e-3)


def lotka(t, x, u, p):
    return [x[0] * (p[0] - p[1] * x[1]), x[1] * (p[3] * x[0] - p[2])]


def test_predator_and_prey_from_plain_guesses():
    times, truth = np.linspace(0, 40, 80), [0.55, 0.028, 0.84, 0.026]
    y = noisy(reference(lotka, [30, 4], truth, times), 1.0)
    problem = dw.Problem(lotka, [dw.Free(10, 0), dw.Free(10, 0)], 40, parameters=[dw.Free(1, 0)] * 4)
    np.testing.assert_allclose(dw.fit(problem, (times, y)).p, truth, rtol=0.03)


@pytest.mark.parametrize("seed", range(8))
def test_segments_find_back_from_rates_that_are_far_too_fast(seed):
    times, truth = np.linspace(0, 40, 80), [0.55, 0.028, 0.84, 0.026]
    y = noisy(reference(lotka, [30, 4], truth, times, rtol=1e-8), 1.0, seed)
    problem = dw.Problem(lotka, [dw.Free(10, 0), dw.Free(10, 0)], 40, parameters=[dw.Free(1, 0)] * 4)
    result = dw.fit(problem, (times, y), method="multiple-shooting")
    assert result.method == "multiple-shooting" and (np.abs(result.p - truth) < 4 * result.stderr[:4]).all()


@pytest.mark.parametrize("seed", range(4))
def test_many_active_bounds_agree_with_bounded_linear_least_squares(seed):
    generator = np.random.default_rng(seed)
    matrix, y = generator.normal(size=(16, 12)), generator.normal(size=16)
    problem = dw.Problem(lambda t, x, u, p: 0, [0], 1, parameters=[dw.Free(0, -0.1, 0.1)] * 12)
    result = dw.fit(problem, ([1], [y]), observe=lambda t, x, u, p: matrix @ p, method="single-shooting")
    np.testing.assert_allclose(result.p, lsq_linear(matrix, y, (-0.1, 0.1), "bvls").x, atol=1e-5)
    assert len(result.at_bound) > 3


def test_a_guess_of_zero_on_a_saddle():
    problem = dw.Problem(lambda t, x, u, p: -(p**2) * x, [dw.Free(1)], 5, parameters=[dw.Free(0)])
    assert dw.fit(problem, decay_data()).p ** 2 == pytest.approx([0.7])


def test_data_that_are_all_zero():
    result = dw.fit(dw.Problem(lambda t, x, u, p: p - x, [0], 5, parameters=[dw.Free(1)]), (TIMES, 0 * TIMES))
    assert result.success and result.p == pytest.approx([0], abs=1e-9)


def test_a_guess_that_blows_up_before_the_data_end():
    problem = dw.Problem(lambda t, x, u, p: p * x**2, [1], 5, parameters=[dw.Free(2)])
    assert dw.fit(problem, (TIMES, 1 / (1 - 0.15 * TIMES))).p == pytest.approx([0.15])


@pytest.mark.parametrize("compile", [True, False])
def test_a_switching_time_with_no_event_is_still_found(compile):
    def delayed(t, x, u, p):
        return np.where(t > p[1], p[0], 0.0) - x

    y = np.where(TIMES > 1.6, -2 * np.expm1(1.6 - TIMES), 0)
    result = dw.fit(dw.Problem(delayed, [0], 5, parameters=[dw.Free(1), dw.Free(1.1)]), (TIMES, y), compile=compile)
    np.testing.assert_allclose(result.p, [2, 1.6], rtol=1e-5)
