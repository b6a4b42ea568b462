"""Problems from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981), under their numbers.

Each is stated from its formulas, with the standard start and the known optimal cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt

R2 = sqrt(2)
POSITIVE = (0, None)
FREE = (None, None)


@dataclass(frozen=True)
class Example:
    """The functions take the unknowns one by one; `equal` returns values that must be 0, `above` ones >= 0."""

    start: Sequence[float]
    optimum: float
    cost: Callable
    equal: Callable | None = None
    above: Callable | None = None
    bounds: Sequence[tuple] | None = None

    def arguments(self, *, gradients: bool) -> dict:
        """For `scipy.optimize.minimize`; gradients are by complex steps, so exact to rounding."""

        def stated(function):
            def jacobian(x):
                return np.array([function(*z) for z in x + 1e-30j * np.eye(len(x))]).imag.T * 1e30

            return {"fun": lambda x: function(*x), **({"jac": jacobian} if gradients else {})}

        kinds = {"eq": self.equal, "ineq": self.above}
        constraints = [{"type": kind, **stated(function)} for kind, function in kinds.items() if function]
        return {**stated(self.cost), "x0": self.start, "bounds": self.bounds, "constraints": constraints}

    def solved_by(self, result) -> bool:
        """Success at a point that is feasible to 1e-6, with the optimal cost to 1e-5 (relative above one)."""
        return bool(
            result.success
            and abs(self.cost(*result.x) - self.optimum) <= 1e-5 * max(1, abs(self.optimum))
            and (self.equal is None or np.abs(self.equal(*result.x)).max() <= 1e-6)
            and (self.above is None or np.min(self.above(*result.x)) >= -1e-6)
        )


def _valley(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _wood(a, b, c, d):
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return _valley(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def _cost_46(a, b, c, d, e):
    return (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6


def _cost_51(a, b, c, d, e):
    return (a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2


def _equal_78(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _cost_100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    return first + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _above_100(a, b, c, d, e, f, g):
    return [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]


def _above_106(a, b, c, d, e, f, g, h):
    return [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]


def _cost_113(a, b, c, d, e, f, g, h, i, j):
    first = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    return first + 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45


def _above_113(a, b, c, d, e, f, g, h, i, j):
    return [
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        -10 * a + 8 * b + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * i + 2 * j + 12,
        -3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d + 120,
        -5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d + 40,
        -0.5 * (a - 8) ** 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f + 30,
        -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    ]


# fmt: off
EXAMPLES = {
    1: Example([-2, 1], 0, _valley, bounds=[FREE, (-1.5, None)]),
    3: Example([10, 1], 0, lambda a, b: b + 1e-5 * (b - a)**2, bounds=[FREE, POSITIVE]),
    4: Example([1.125, 0.125], 8 / 3, lambda a, b: (a + 1)**3 / 3 + b, bounds=[(1, None), POSITIVE]),
    5: Example([0, 0], -sqrt(3) / 2 - pi / 3, lambda a, b: sin(a + b) + (a - b)**2 - 1.5 * a + 2.5 * b + 1,
               bounds=[(-1.5, 4), (-3, 3)]),
    6: Example([-1.2, 1], 0, lambda a, b: (1 - a)**2, lambda a, b: [10 * (b - a**2)]),
    7: Example([2, 2], -sqrt(3), lambda a, b: log(1 + a**2) - b, lambda a, b: [(1 + a**2)**2 + b**2 - 4]),
    8: Example([2, 1], -1, lambda a, b: -1.0, lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    9: Example([0, 0], -0.5, lambda a, b: sin(pi * a / 12) * cos(pi * b / 16), lambda a, b: [4 * a - 3 * b]),
    10: Example([-10, 10], -1, lambda a, b: a - b, above=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    11: Example([4.9, 0.1], -8.498464223, lambda a, b: (a - 5)**2 + b**2 - 25, above=lambda a, b: [b - a**2]),
    12: Example([0, 0], -30, lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
                above=lambda a, b: [25 - 4 * a**2 - b**2]),
    14: Example([2, 2], 9 - 2.875 * sqrt(7), lambda a, b: (a - 2)**2 + (b - 1)**2, lambda a, b: [a - 2 * b + 1],
                lambda a, b: [1 - a**2 / 4 - b**2]),
    15: Example([-2, 1], 306.5, _valley, above=lambda a, b: [a * b - 1, a + b**2], bounds=[(None, 0.5), FREE]),
    17: Example([-2, 1], 1, _valley, above=lambda a, b: [b**2 - a, a**2 - b], bounds=[(-0.5, 0.5), (None, 1)]),
    18: Example([2, 2], 5, lambda a, b: a**2 / 100 + b**2, above=lambda a, b: [a * b - 25, a**2 + b**2 - 25],
                bounds=[(2, 50), (0, 50)]),
    19: Example([20.1, 5.84], -6961.81381, lambda a, b: (a - 10)**3 + (b - 20)**3,
                above=lambda a, b: [(a - 5)**2 + (b - 5)**2 - 100, 82.81 - (b - 5)**2 - (a - 6)**2],
                bounds=[(13, 100), (0, 100)]),
    21: Example([-1, -1], -99.96, lambda a, b: a**2 / 100 + b**2 - 100, above=lambda a, b: [10 * a - b - 10],
                bounds=[(2, 50), (-50, 50)]),
    22: Example([2, 2], 1, lambda a, b: (a - 2)**2 + (b - 1)**2, above=lambda a, b: [2 - a - b, b - a**2]),
    23: Example([3, 1], 2, lambda a, b: a**2 + b**2, bounds=[(-50, 50)] * 2,
                above=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]),
    24: Example([1, 0.5], -1, lambda a, b: ((a - 3)**2 - 9) * b**3 / (27 * sqrt(3)), bounds=[POSITIVE] * 2,
                above=lambda a, b: [a / sqrt(3) - b, a + sqrt(3) * b, 6 - a - sqrt(3) * b]),
    26: Example([-2.6, 2, 2], 0, lambda a, b, c: (a - b)**2 + (b - c)**4, lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Example([2, 2, 2], 0.04, lambda a, b, c: (a - 1)**2 / 100 + (b - a**2)**2, lambda a, b, c: [a + c**2 + 1]),
    28: Example([-4, 1, 1], 0, lambda a, b, c: (a + b)**2 + (b + c)**2, lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    29: Example([1, 1, 1], -16 * R2, lambda a, b, c: -a * b * c,
                above=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    30: Example([1, 1, 1], 1, lambda a, b, c: a**2 + b**2 + c**2, above=lambda a, b, c: [a**2 + b**2 - 1],
                bounds=[(1, 10), (-10, 10), (-10, 10)]),
    31: Example([1, 1, 1], 6, lambda a, b, c: 9 * a**2 + b**2 + 9 * c**2, above=lambda a, b, c: [a * b - 1],
                bounds=[(-10, 10), (1, 10), (-10, 1)]),
    32: Example([0.1, 0.7, 0.2], 1, lambda a, b, c: (a + 3 * b + c)**2 + 4 * (a - b)**2,
                lambda a, b, c: [1 - a - b - c], lambda a, b, c: [6 * b + 4 * c - a**3 - 3], [POSITIVE] * 3),
    34: Example([0, 1.05, 2.9], -log(log(10)), lambda a, b, c: -a, above=lambda a, b, c: [b - exp(a), c - exp(b)],
                bounds=[(0, 100), (0, 100), (0, 10)]),
    35: Example([0.5] * 3, 1 / 9, lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
                above=lambda a, b, c: [3 - a - b - 2 * c], bounds=[POSITIVE] * 3),
    36: Example([10] * 3, -3300, lambda a, b, c: -a * b * c, above=lambda a, b, c: [72 - a - 2 * b - 2 * c],
                bounds=[(0, 20), (0, 11), (0, 42)]),
    37: Example([10] * 3, -3456, lambda a, b, c: -a * b * c,
                above=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], bounds=[(0, 42)] * 3),
    38: Example([-3, -1, -3, -1], 0, _wood, bounds=[(-10, 10)] * 4),
    39: Example([2] * 4, -1, lambda a, b, c, d: -a, lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Example([0.8] * 4, -0.25, lambda a, b, c, d: -a * b * c * d,
                lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    41: Example([2] * 4, 52 / 27, lambda a, b, c, d: 2 - a * b * c, lambda a, b, c, d: [a + 2 * b + 2 * c - d],
                bounds=[(0, 1)] * 3 + [(0, 2)]),
    42: Example([1] * 4, 28 - 10 * R2, lambda a, b, c, d: (a - 1)**2 + (b - 2)**2 + (c - 3)**2 + (d - 4)**2,
                lambda a, b, c, d: [a - 2, c**2 + d**2 - 2]),
    43: Example([0] * 4, -44, lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
                above=lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                          10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                                          5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    45: Example([2] * 5, 1, lambda *x: 2 - np.prod(x) / 120, bounds=[(0, k) for k in range(1, 6)]),
    46: Example([R2 / 2, 1.75, 0.5, 2, 2], 0, _cost_46,
                lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    48: Example([3, 5, -3, 2, -2], 0, lambda a, b, c, d, e: (a - 1)**2 + (b - c)**2 + (d - e)**2,
                lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3]),
    49: Example([10, 7, 2, -3, 0.8], 0, _cost_46, lambda a, b, c, d, e: [a + b + c + 4 * d - 7, c + 5 * e - 6]),
    50: Example([35, -31, 11, 5, -5], 0, lambda a, b, c, d, e: (a - b)**2 + (b - c)**2 + (c - d)**4 + (d - e)**2,
                lambda *x: [x[k] + 2 * x[k + 1] + 3 * x[k + 2] - 6 for k in range(3)]),
    51: Example([2.5, 0.5, 2, -1, 0.5], 0, _cost_51, lambda a, b, c, d, e: [a + 3 * b - 4, c + d - 2 * e, b - e]),
    53: Example([2] * 5, 176 / 43, _cost_51, lambda a, b, c, d, e: [a + 3 * b, c + d - 2 * e, b - e],
                bounds=[(-10, 10)] * 5),
    56: Example([1, 1, 1, *[np.arcsin(sqrt(1 / 4.2))] * 3, np.arcsin(sqrt(5 / 7.2))], -3.456,
                lambda a, b, c, *angles: -a * b * c,
                lambda a, b, c, d, e, f, g: [a - 4.2 * sin(d)**2, b - 4.2 * sin(e)**2, c - 4.2 * sin(f)**2,
                                             a + 2 * b + 2 * c - 7.2 * sin(g)**2]),
    60: Example([2] * 3, 0.03256820025, lambda a, b, c: (a - 1)**2 + (a - b)**2 + (b - c)**4,
                lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * R2], bounds=[(-10, 10)] * 3),
    61: Example([0] * 3, -143.6461422, lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
                lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    62: Example([0.7, 0.2, 0.1], -26272.51448,
                lambda a, b, c: -32.174 * (255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
                                           + 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03))
                                           + 290 * log((c + 0.03) / (0.13 * c + 0.03))),
                lambda a, b, c: [a + b + c - 1], bounds=[(0, 1)] * 3),
    63: Example([2] * 3, 961.7151721, lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
                lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], bounds=[POSITIVE] * 3),
    64: Example([1] * 3, 6299.842428, lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
                above=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], bounds=[(1e-5, None)] * 3),
    65: Example([-5, 5, 0], 0.9535288567, lambda a, b, c: (a - b)**2 + (a + b - 10)**2 / 9 + (c - 5)**2,
                above=lambda a, b, c: [48 - a**2 - b**2 - c**2], bounds=[(-4.5, 4.5), (-4.5, 4.5), (-5, 5)]),
    66: Example([0, 1.05, 2.9], 0.5181632741, lambda a, b, c: 0.2 * c - 0.8 * a,
                above=lambda a, b, c: [b - exp(a), c - exp(b)], bounds=[(0, 100), (0, 100), (0, 10)]),
    71: Example([1, 5, 5, 1], 17.0140173, lambda a, b, c, d: a * d * (a + b + c) + c,
                lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40], lambda a, b, c, d: [a * b * c * d - 25],
                [(1, 5)] * 4),
    72: Example([1] * 4, 727.67937, lambda *x: 1 + sum(x), bounds=[(0.001, 1e5 * k) for k in (4, 3, 2, 1)],
                above=lambda a, b, c, d: [0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
                                          0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d]),
    74: Example([0] * 4, 5126.4981, lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
                lambda a, b, c, d: [1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
                                    1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
                                    1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8],
                lambda a, b, c, d: [d - c + 0.55, c - d + 0.55], [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2),
    76: Example([0.5] * 4, -103 / 22,
                lambda a, b, c, d: a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d - a - 3 * b + c - d,
                above=lambda a, b, c, d: [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d, b + 4 * c - 1.5],
                bounds=[POSITIVE] * 4),
    77: Example([2] * 5, 0.24150513, lambda a, *x: (a - 1)**2 + _cost_46(a, *x),
                lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * R2, b + c**4 * d**2 - 8 - R2]),
    78: Example([-2, 1.5, 2, -1, -1], -2.91970041, lambda *x: np.prod(x), _equal_78),
    79: Example([2] * 5, 0.0787768209,
                lambda a, b, c, d, e: (a - 1)**2 + (a - b)**2 + (b - c)**2 + (c - d)**4 + (d - e)**4,
                lambda a, b, c, d, e: [a + b**2 + c**3 - 2 - 3 * R2, b - c**2 + d + 2 - 2 * R2, a * e - 2]),
    80: Example([-2, 2, 2, -1, -1], 0.0539498478, lambda *x: exp(np.prod(x)), _equal_78,
                bounds=[(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3),
    100: Example([1, 2, 0, 4, 0, 1, 1], 680.6300573, _cost_100, above=_above_100),
    106: Example([5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.24802, lambda a, b, c, *x: a + b + c,
                 above=_above_106, bounds=[(100, 1e4), (1e3, 1e4), (1e3, 1e4)] + [(10, 1e3)] * 5),
    110: Example([9] * 10, -45.77846971, lambda *x: sum(log(v - 2)**2 + log(10 - v)**2 for v in x) - np.prod(x)**0.2,
                 bounds=[(2.001, 9.999)] * 10),
    113: Example([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091, _cost_113, above=_above_113),
}
# fmt: on
