"""Models as people write them trace, and agree with the plain function far from where they were traced."""

import dataclasses
import functools
import math
import operator
import types
from math import exp, sqrt
from typing import NamedTuple

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.sparse
import scipy.special
from trace_checks import assert_same_everywhere, traced

import dynowrap as dw

GRID = np.array([-2.0, -0.5, 0.3, 1.0, 2.5])
TABLE = np.array([1.0, -1.0, 0.5, 2.0, 0.0])
MATRIX = np.array([[2.0, 0.0, 1.0], [0.0, 3.0, -1.0], [1.0, 0.0, 4.0]])
SPARSE = scipy.sparse.csr_array(MATRIX)
BUFFER = np.zeros(3)
RATES = {"fast": lambda c: math.exp(-c), "slow": math.tanh}
SETTINGS = types.SimpleNamespace(gain=2.0, shape=math.cos)
FEED, STEPS = dw.Signal(GRID, TABLE), dw.Signal(GRID, TABLE, kind="hold")
SPLINES = [
    scipy.interpolate.CubicSpline(GRID, TABLE),
    scipy.interpolate.CubicSpline(GRID, [1, 2, 0, 3, 1], bc_type="periodic"),
    scipy.interpolate.PchipInterpolator(GRID, TABLE, extrapolate=False),
    scipy.interpolate.make_interp_spline(GRID, TABLE, k=2),
    scipy.interpolate.interp1d([-5, 5], [1, 2]),
    scipy.interpolate.interp1d(GRID, TABLE, fill_value="extrapolate"),
    scipy.interpolate.interp1d(GRID, TABLE, "cubic", bounds_error=False, fill_value=(7, 8)),
    scipy.interpolate.interp1d(GRID, TABLE, "previous", bounds_error=False, fill_value=0),
]
STYLES = {}


def style(function):
    STYLES[function.__name__] = function
    return function


@style
def chain_of_branches(t, x, u, p):
    if t < -1:
        rate = 0
    elif -1 <= t < 1 and x[0] > 0:
        rate = sqrt(x[0])
    elif x[1] > x[2] or not u[0] > 0:
        rate = x[1] * u[0]
    else:
        return 1, 2
    return rate, x[0] if x[0] else 1.0


@style
def bounded_loop(t, x, u, p):
    level, count = x[0], 0
    while level > 0.1 and count < 6:
        level, count = level / 2, count + 1
    return [level, count]


@style
def filled_arrays(t, x, u, p):
    a, b, c, d = np.zeros(3), np.empty((2, 2)), np.zeros_like(x), np.array([0.0, 1.0])
    for i in range(3):
        a[i] = x[i] * t
        c[i] += exp(x[i])
    b[0], b[1, :] = x[:2], u[0]
    d[0] = t
    e = np.ones(3)
    e *= x
    e[1:] -= np.eye(2) @ a[:2]
    return np.concatenate([a, b.ravel(), c, d, np.sin(e), np.full(2, t), np.full_like(x, 2.0) * x])


@style
def conversions(t, x, u, p):
    y = np.asarray(x, dtype=float)
    return np.hstack([np.exp(np.array([y[0], 1, t], dtype=np.float64)), x.astype(float), np.atleast_1d(t), np.r_[t, x]])


@style
def stored_buffer(t, x, u, p):
    BUFFER[:] = x * t
    BUFFER[0] = 1
    return BUFFER


@style
def changes_its_arguments(t, x, u, p):
    x[0] = max(x[0], 0)
    x *= 2
    return x if t > 0 else -x


@style
def masks(t, x, u, p):
    y, z, positive = x.copy(), np.zeros(3), x > 0
    y[y < 0] = 0
    z[positive] = 2 * np.sqrt(x[positive]) + t * TABLE[:3][positive]
    z[~positive] -= x[~positive] ** 2
    both = (x > -1) & (x < 1)
    return [*y, *z, x[both].sum(), len(x[both]), *both.astype(float), np.sum(positive + both), np.sum(x[positive])]


@style
def handled_domain_error(t, x, u, p):
    try:
        return math.log(x[0]) + math.acos(x[1])
    except ValueError:
        return -1.0


@style
def local_import(t, x, u, p):
    import math as m
    from math import sin

    return m.cos(x[0]) + sin(t)


@style
def dispatch_on_type(t, x, u, p):
    return x[0] if isinstance(t, float) and np.isscalar(x[1]) else x[2]


@style
def mass_matrix(t, x, u, p):
    m = np.array([[x[0], 1.0, t], [x[1], 0.0, 2.0], [1.0, x[2], u[0]]])
    spd = m @ m.T + np.eye(3)
    return [
        *np.linalg.solve(m, x), *np.linalg.inv(m).ravel(), np.linalg.det(m), *np.linalg.solve(MATRIX, x),
        *np.linalg.solve(m, np.ones((3, 2))).ravel(), *scipy.linalg.solve(m, [1, t, 2]),
        *np.linalg.cholesky(spd).ravel(), np.linalg.det(np.kron(spd, spd) / 10),
    ]  # fmt: skip


def saturate(value, limit=1.0):
    if value > limit:
        return limit
    return -limit if value < -limit else value


def regime(value):
    return 0 if value < 0 else 1


def write_into(out, value):
    if value > 0:
        out[0] = value


def logged(function):
    @functools.wraps(function)
    def wrapper(*arguments, **options):
        return function(*arguments, **options)

    return wrapper


@logged
@np.errstate(all="ignore")
def arrhenius(temperature, energy=2.0):
    return math.exp(-energy / (5 + temperature))


@functools.cache
def remembered(value):
    return math.sin(value)


@style
def helpers_with_side_effects(t, x, u, p):
    out = [0.0]
    write_into(out, x[0])

    def add(value):
        nonlocal t
        if value > 0:
            t = t + value

    add(x[1])
    return [out[0], t, [x[0], x[1]][regime(x[2])]]


class Base:
    def rate(self, c):
        return math.exp(-c)


class Reactor(Base):
    def __init__(self):
        self.k, self.work = 2.0, np.zeros(2)

    @property
    def drive(self):
        return math.sin(self.time)

    @staticmethod
    def loss(c):
        return math.atan(c)

    @classmethod
    def gain(cls, c):
        return cls.loss(c) + Reactor.loss(c)

    def rate(self, c):
        return self.k * super().rate(c) if c > 0 else 0

    def __call__(self, t, x, u, p):
        self.time = t
        self.work[0], self.work[1] = self.rate(x[0]) + self.drive, self.gain(x[1])
        return self.work


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    k: float

    def rhs(self, t, x, u, p):
        return self.k * math.cos(x[0])


class Point(NamedTuple):
    a: float
    b: float

    def length(self):
        return math.hypot(self.a, self.b)


class Gas:
    def __init__(self, temperature):
        self.speed = math.sqrt(10 + temperature)


ORIGIN = Point(1.0, 2.0)

STYLES |= {
    "callable object": Reactor(),
    "bound method": Frozen(3.0).rhs,
    "partial": functools.partial(lambda f, t, x, u, p, *, g: f(x[0]) * g(t), math.sin, g=math.cos),
    "objects made inside": lambda t, x, u, p: [Point(x[0], t).length(), Gas(t).speed, Frozen(t).rhs(t, x, u, p)],
    "named tuple": lambda t, x, u, p: [math.sin(a * t) for a in ORIGIN] + [ORIGIN[0] * ORIGIN.length()],
    "containers of functions": lambda t, x, u, p: [RATES["fast"](x[0]), RATES["slow"](t), SETTINGS.shape(t)],
    "decorated helpers": lambda t, x, u, p: [arrhenius(x[0]), arrhenius(t, energy=x[1]), remembered(t), remembered(1)],
    "many helper branches": lambda t, x, u, p: [saturate(x[i % 3] + i / 20) for i in range(40)],
    "many extremes": lambda t, x, u, p: [max(0, min(x[i % 3] + i / 20, 1)) + abs(t - i) for i in range(40)],
    "builtins": lambda t, x, u, p: [
        max(x), min(v * v for v in x), sum(x), pow(x[0], 2), round(t), round(t, 1), t % 0.7, t // 0.7, *sorted(x),
        max(x, key=abs), *divmod(x[0], -2),
    ],
    "truth values as numbers": lambda t, x, u, p: [float(t > 0), int(x[0] > 0), (t > 0) * x[0], (1, t)[t > 1], t != 0],
    "NumPy scalars": lambda t, x, u, p: [
        combine(k, t) for k in (np.int64(2), np.uint8(1), np.float64(1.5), np.array(1.0))
        for combine in (operator.add, operator.truediv, operator.gt, operator.ge, operator.ne, np.maximum)
    ],
    "replaced parameters": lambda t, x, u, p: dataclasses.replace(Frozen(1.0), k=t).rhs(t, x, u, p),
    "math": lambda t, x, u, p: [
        math.atan2(x[0], t), math.hypot(*x), math.log(9 + t, 3), math.log10(9 + t), math.erf(t), math.erfc(t),
        math.fabs(t), math.floor(t), math.ceil(t), math.trunc(t), math.copysign(t, x[0]), math.pow(9 + t, x[0]),
        math.fsum(x), math.prod(x), math.radians(t), math.asinh(t), math.fmod(t, 0.7), math.dist(x, [1, 2, t]),
        math.remainder(t, 0.7), math.cbrt(t), math.isclose(t, x[0], abs_tol=1), math.isnan(t), math.pi,
    ],
    "ufuncs": lambda t, x, u, p: np.concatenate([
        np.sign(x), np.heaviside(x, 0.5), np.hypot(x, t), np.cbrt(x), np.square(x), np.logaddexp(x, t), np.exp2(x),
        np.fmax(x, t), np.deg2rad(x), np.rint(x), np.maximum([t, 0, x[0]], 0.5), np.reciprocal(x), 2**x, x % 2,
        scipy.special.expit(x), scipy.special.erf(x), scipy.special.ndtr(x), scipy.special.xlogy(x, 9 + t),
        np.divide(1, x, out=np.zeros(3), where=x > 0), np.sinc(x), np.round(x, 1), np.nan_to_num(np.sqrt(x)),
    ]),
    "choices": lambda t, x, u, p: np.hstack([
        np.where(x > 0, np.sqrt(x), -x), np.where(t > 0, x, 0), np.clip(x, -1, t), np.clip(t, None, 1), x.clip(0),
        np.select([x < -1, x < 1], [x, x**2], 5), np.piecewise(x, [x < 0, x > 1], [np.sin, 2, lambda v: v * t]),
        np.any(x > 1), (x > -1).all(), np.isclose(x, t, atol=1), np.argmax(x), TABLE[np.searchsorted(GRID[1:], t)],
    ]),
    "reductions": lambda t, x, u, p: np.hstack([
        x.sum(), x.mean(), np.prod(x), x.max(), np.min(x), np.max([t, x[0]]), np.cumsum(x), np.diff(x), np.var(x),
        np.std(x), np.trapezoid(x, dx=t), np.outer(x, x).max(axis=0), np.sum([t, x[0]]),
        np.average(x, weights=[1, 2, 3]),
    ]),
    "products": lambda t, x, u, p: np.hstack([
        MATRIX @ x, x @ MATRIX, x @ x, MATRIX.dot(x), np.dot(MATRIX, x), x.dot(x), np.cross(x, [1, t, 2]), SPARSE @ x,
        np.einsum("ij,j", MATRIX, x), np.diag(x) @ x, np.trace(np.outer(x, x)), np.inner(x, x), np.roll(x, 1),
        np.linalg.matrix_power(np.diag(x), 2)[0], np.convolve(x, [1, 2]), np.block([x, t]), np.linspace(t, x[0], 3),
    ]),
    "polynomials": lambda t, x, u, p: [
        np.polyval(TABLE, t), *np.polyval([1, 2], x), np.polyval(x, 2.0), np.poly1d(TABLE)(t),
        np.polynomial.Polynomial(TABLE)(t), np.polynomial.chebyshev.chebval(t, x),
    ],
    "norms": lambda t, x, u, p: [
        *(np.linalg.norm(x, order) for order in (None, 1, 2, 3, np.inf)), np.linalg.norm([t, x[0]]),
        *(np.linalg.norm(np.outer(x, [t, 1]), order) for order in (None, 1, np.inf)),
        *np.linalg.norm(np.outer(x, [t, 1]), axis=1),
    ],
    "tables": lambda t, x, u, p: np.hstack([
        np.interp(t, GRID, TABLE), np.interp(x, [0, 1], [2, 3], left=-1, right=t), np.interp(t, [-1, 0, 1], x),
        np.interp(t, [0, 0, 1], [0, 1, 3]), np.interp(t, [0.1, 0.5], [1, 2], period=1), np.interp(t, [0], [4]),
        np.interp(0.5, [x[0] - 5, x[1] + 5], [0, 1]), FEED(t), STEPS(t), FEED(x), STEPS(x - 1),
    ]),
    "splines": lambda t, x, u, p: np.hstack([*(s(t) for s in SPLINES), SPLINES[0](x, 1), 2 * SPLINES[4](x)]),
    "vectorize": functools.partial(lambda f, t, x, u, p: f(x), np.vectorize(saturate)),
    "constant library calls": lambda t, x, u, p: scipy.linalg.expm(np.diag(np.ones(3))) @ x * math.exp(t),
}  # fmt: skip


@pytest.mark.parametrize("name", STYLES)
def test_traces_and_agrees(name):
    assert_same_everywhere(traced(STYLES[name]))


def test_helper_in_another_module():
    module = types.ModuleType("kinetics")
    exec("import math\nfrom math import exp\ndef rate(c):\n    return exp(c) if c < 0 else math.cos(c)", vars(module))
    before = dict(vars(module))
    assert_same_everywhere(traced(lambda t, x, u, p: module.rate(x[0])))
    assert vars(module) == before
