"""TPSEEK and PRSEEK against finite differences and closed forms."""

import numpy as np
import pytest

from dynowrap import legacy


def forced(t, x, p):
    return [x[1] * np.cos(p[0] * t), -p[1] * np.sin(x[0]) - p[0] * x[1] * x[0]]


def at(unknowns, **options):
    """The index and its derivatives at one point, to which the bounds pin the unknowns."""
    return legacy.prseek(
        forced,
        lambda t, x, p: (x[0] - t * p[1]) ** 2 + x[1] * p[0] ** 3,
        [0.3, unknowns[0]],
        unknowns[1:],
        nfree=1,
        t0=0.5,
        tf=2,
        steps=6,
        bounds=list(zip(unknowns, unknowns, strict=True)),
        **options,
    )


def test_sensitivities_are_the_derivatives_of_the_discrete_index():
    point, h = np.array([0.7, 1.1, 0.4]), 1e-5
    pairs = [(at(point + step), at(point - step)) for step in h * np.eye(3)]
    assert at(point).jac == pytest.approx([(a.fun - b.fun) / (2 * h) for a, b in pairs], rel=1e-8)
    hessian = [(a.jac - b.jac) / (2 * h) for a, b in pairs]
    assert at(point).eigenvalues == pytest.approx(np.linalg.eigvalsh(hessian)[::-1], rel=1e-7)


def test_differenced_sensitivities_agree_with_exact_ones():
    exact, differenced = (
        legacy.prseek(
            forced, lambda t, x, p: (x[0] - t) ** 2, [0, 1], [1, 1], nfree=1, tf=1, steps=5, maxiter=1, compile=c
        )
        for c in (True, False)
    )
    assert differenced.eigenvalues == pytest.approx(exact.eigenvalues, rel=1e-3)


@pytest.mark.parametrize("tf", [1.0, -1.0])
def test_the_steps_have_order_four_in_either_direction(tf):
    def error(steps):
        end = np.exp(tf**2) / 2
        result = legacy.tpseek(
            lambda t, x: 2 * t * x, lambda t, x: (x[0] - end) ** 2, [0.4], nfree=1, tf=tf, steps=steps, gtol=1e-14
        )
        return abs(result.x0[0] - 0.5)

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.2)


def test_the_index_is_the_trapezoidal_sum_of_the_response():
    result = at(np.array([0.7, 1.1, 0.4]))
    assert result.t == pytest.approx(np.linspace(0.5, 2, 7))
    x = result.response.T
    assert result.fun == pytest.approx(np.trapezoid((x[0] - 0.4 * result.t) ** 2 + x[1] * 1.1**3, result.t))


def test_200_unknown_initial_states():
    rates = np.linspace(0.1, 1, 200)
    result = legacy.tpseek(
        lambda t, x: -rates * x,
        lambda t, x: np.sum((x - 1) ** 2),
        np.zeros(200),
        nfree=200,
        tf=0.05,
        steps=1,
        maxiter=1,
    )
    assert result.x0 == pytest.approx(np.exp(0.05 * rates))


@pytest.mark.parametrize("compile", [True, False])
def test_a_bound_holds_a_parameter(compile):
    def decay(t, x, p):
        assert compile or p[0] <= 1.5
        return -p[0] * x

    result = legacy.prseek(
        decay,
        lambda t, x, p: (x[0] - 1 + t) ** 2,
        [1],
        [1],
        nfree=1,
        tf=1,
        steps=40,
        bounds=[(0, 9), (0, 1.5)],
        compile=compile,
    )
    shape = np.exp(-1.5 * result.t)
    assert result.success
    assert result.p.tolist() == [1.5]
    assert result.x0 == pytest.approx(np.trapezoid(shape * (1 - result.t)) / np.trapezoid(shape**2), rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"nfree": 3}, ValueError, "`nfree` cannot exceed"),
        ({"p": []}, ValueError, "no unknown"),
        ({"steps": 0}, ValueError, "`steps`"),
        ({"steps": 2.5}, TypeError, "`steps`"),
        ({"steps": 10**12}, ValueError, "Too many steps"),
        ({"x0": np.zeros(900), "nfree": 900}, ValueError, "Too many sensitivity equations"),
        ({"tf": 0}, ValueError, "`tf` must lie after"),
        ({"tf": np.inf}, ValueError, "`tf` must be finite"),
        ({"f": lambda t, x, p: [1]}, ValueError, "`f` must return 2 values"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "each of the 2 unknowns"),
    ],
)
def test_bad_argument(changes, error, message):
    arguments = {"f": forced, "integrand": lambda t, x, p: x[0], "x0": [0, 1], "p": [1, 1], "tf": 1, "steps": 4}
    with pytest.raises(error, match=message):
        legacy.prseek(**arguments | changes)
