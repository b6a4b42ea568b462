"""Conversions, indices, tables, complex numbers and special functions, against the plain functions."""

import cmath
import math

import numpy as np
import pytest
from scipy import interpolate, special
from trace_checks import assert_same_everywhere, traced

from dynowrap._trace.function import Function

RNG = np.random.default_rng(1)
PRICES, COUNTS, ROWS = RNG.uniform(size=600), np.arange(7) ** 2, RNG.uniform(size=(7, 3))
LISTED, TUPLED = PRICES.tolist(), tuple(PRICES.tolist())
X, Y, Z = np.sort(RNG.uniform(-2, 2, 9)), np.linspace(-2.5, 2, 7), np.linspace(2, -2, 6)
VALUES = RNG.normal(size=(9, 7, 6))
PAULI = np.array([[0, -1j], [1j, 0]])


def called(table, **options):
    return lambda t, x, u, p: np.ravel(table(x[0], **options))


def on_grid(*axes, values, **options):
    table = interpolate.RegularGridInterpolator(axes, values, bounds_error=False, **options)
    return lambda t, x, u, p: [*np.ravel(table(x[: len(axes)])), *np.ravel(table(tuple(x[::-1][: len(axes)])))]


def filled_in(t, x, u, p):
    rate = np.zeros(2, dtype=complex)
    rate[0], rate[1] = x[0], 1j * x[1]
    rate[1] += np.sqrt(rate[0])
    return np.concatenate([np.real(rate), rate.imag])


SURFACE = interpolate.RectBivariateSpline(X, Y, VALUES[..., 0], ky=2)
SMOOTH = interpolate.UnivariateSpline(X, VALUES[:, 0, 0], s=1)
TCK = interpolate.splrep(X, VALUES[:, 0, 0])
STYLES = {
    "float": lambda t, x, u, p: np.array([float(x[0]) * x[1], np.float64(t)], dtype=float) * isinstance(t, float),
    "int": lambda t, x, u, p: [int(x[0]) * x[1], int(7 * t) % 3, x[1].astype(int)],
    "array index": lambda t, x, u, p: [PRICES[int(100 * t)], COUNTS[round(x[0])], x[math.floor(t) % 3]],
    "row index": lambda t, x, u, p: [*ROWS[int(t)], ROWS[int(t), 1], ROWS[int(t), int(x[0])], *ROWS[:2, int(t)]],
    "list index": lambda t, x, u, p: [LISTED[int(100 * t)], TUPLED[int(100 * x[0])]],
    "index of a literal": lambda t, x, u, p: [4, 2, x[0], 9][int(t)],
    **{
        f"spline, ext={ext}": called(interpolate.InterpolatedUnivariateSpline(X, VALUES[:, 0, 0], ext=ext))
        for ext in (0, 1, 3)
    },
    "smoothing spline": lambda t, x, u, p: [SMOOTH(t), SMOOTH(t, 1), SMOOTH.derivative()(t), *SMOOTH(x)],
    "splev": lambda t, x, u, p: [interpolate.splev(t, TCK), *interpolate.splev(x, TCK, der=1)],
    "made inside": lambda t, x, u, p: interpolate.CubicSpline(X, VALUES[:, 0, 0])(t),
    "vector spline": called(interpolate.CubicSpline(Y, VALUES[:2, :, :3], axis=1)),
    "vector B-spline": lambda t, x, u, p: interpolate.make_interp_spline(Y, VALUES[:2, :, 0], axis=1)(x).ravel(),
    "vector interp1d": called(interpolate.interp1d(Y, VALUES[:3, :, 0], fill_value="extrapolate")),
    "Bernstein": called(interpolate.BPoly.from_derivatives(X, VALUES[:, 0, :2])),
    "surface": lambda t, x, u, p: [SURFACE.ev(t, x[0]), SURFACE(t, x[1])[0, 0], *SURFACE(x, t, dx=1, grid=False)],
    "linear grid": on_grid(X, Y, Z, values=VALUES, fill_value=None),
    "cubic grid": on_grid(X, Y, values=VALUES[..., 0], method="cubic", fill_value=0.5),
    "grid of vectors": on_grid(X, Y, values=VALUES[..., :2]),
    "interpn": lambda t, x, u, p: interpolate.interpn((X, Y), VALUES[..., 0], x[:2], bounds_error=False),
    "phasors": lambda t, x, u, p: [abs(1 / (1 + 1j * t) ** 3), np.angle(x[0] + 2j), (np.exp(1j * t) * x[1]).imag],
    "cmath": lambda t, x, u, p: [cmath.sqrt(complex(t, x[0])).imag, *cmath.polar(cmath.sin(x[1] * 1j + t) ** 0.3)],
    "wave function": lambda t, x, u, p: (-1j * u[0] * PAULI @ (x[:2] + 1j * x[1:])).imag,
    "products": lambda t, x, u, p: [np.vdot(x + 1j, x * 2j).real, np.linalg.norm(x + 1j), (x + 1j).conj().sum().imag],
    "kind": lambda t, x, u, p: [1.0 * np.iscomplexobj(x * 1j), 1.0 * np.iscomplexobj(x)],
    "complex buffer": filled_in,
    "gamma of math": lambda t, x, u, p: [math.gamma(t), math.lgamma(x[0]), np.i0(x[1])],
}


@pytest.mark.parametrize("name", STYLES)
def test_traces_and_agrees(name):
    assert_same_everywhere(traced(STYLES[name]))


def test_an_index_out_of_range_stands_for_its_error():
    for table in (lambda t, x, u, p: COUNTS[int(t)]), (lambda t, x, u, p: [1, 2, 3, 4, 5, 6, 7][int(t)]):
        function = traced(table)
        values = [function.model().evaluate([t, 0, 0, 0, 0])[0] for t in (6.9, -7.9, 7, -8)]
        assert function.guarded and np.isnan(values).tolist() == [False, False, True, True]


NAMES = "j0 j1 y0 y1 i0 i1 k0 k1 i0e i1e k0e k1e gamma gammaln psi"
SPECIAL = {name: getattr(special, name) for name in NAMES.split()}
SPECIAL |= {
    f"{name}({order})": lambda x, name=name, order=order: getattr(special, name)(order, x)
    for name in ("jv", "yv", "iv", "kv", "ive", "kve", "yn", "kn")
    for order in (-3, 2, 20)
}


@pytest.mark.parametrize("name", SPECIAL)
def test_special_functions_and_their_derivatives(name):
    plain = SPECIAL[name]
    model = Function(lambda x: plain(x), name="f", arguments=[np.ones(1)]).model()
    sizes = 10 ** np.random.default_rng(2).uniform(-4, 2.2, 200)
    points = np.concatenate([sizes, -sizes[:50]])
    rounding = 1e-14 * (name[0] in "jyp" or name == "gammaln")  # These have zeros.
    np.testing.assert_allclose([model.evaluate([x])[0] for x in points], plain(points), rtol=2e-12, atol=rounding)
    for x in 0.3, 2.6, 31.0, -1.4:
        if np.isfinite(plain(x)):
            left, right = (model.jacobian([x + step])[0, 0] for step in (-1e-6, 1e-6))
            assert (left + right) / 2 == pytest.approx((plain(x + 1e-6) - plain(x - 1e-6)) / 2e-6, rel=1e-6)
            assert model.hessian([x], [1.0])[0, 0] == pytest.approx((right - left) / 2e-6, rel=1e-5)


LIMITS = {
    "Monod": (lambda c, k: 1 / (1 + k / c), lambda c, k: c / (c + k)),
    "Hill": (lambda c, k: k / (1 + (3 / c) ** k), lambda c, k: k * c**k / (c**k + 3**k)),
    "negative powers": (lambda c, k: (1 + k * c**-1) ** -2, lambda c, k: (c / (c + k)) ** 2),
    "Haldane": (lambda c, k: 1 / (1 + k / c + c / 5), lambda c, k: c / (c + k + c * c / 5)),
    "diprotic": (lambda c, k: 1 / (1 + k / c + 3 / (c * c)), lambda c, k: c * c / (c * c + k * c + 3)),
    "in series": (lambda c, k: 1 / (1 / k + 1 / (3 * c)), lambda c, k: 3 * c * k / (3 * c + k)),
    "angle": (lambda c, k: np.arctan(k / c), lambda c, k: np.arctan2(k, c)),
    "levelling": (lambda c, k: np.exp(-k / c) + k * np.tanh(1 / c), lambda c, k: k),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_finite_limit_at_zero_has_its_derivatives(name):
    point = [0.0, 0.0, 2.0]
    found, expected = (
        Function(lambda t, x, f=f: f(*x), name="f", arguments=[0.0, point[1:]]).model() for f in LIMITS[name]
    )
    assert found.evaluate(point) == pytest.approx(expected.evaluate(point))
    assert found.jacobian(point) == pytest.approx(expected.jacobian(point))
    assert found.hessian(point, [1.0]) == pytest.approx(expected.hessian(point, [1.0]))
