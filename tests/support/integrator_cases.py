"""The classical test problems of integrators, and the runs of the original VODE, which SciPy carries."""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy.integrate import ode, solve_ivp

import dynowrap as dw

RECORD = Path(__file__).parents[1] / "reference/original_vode/original_vode.json"
TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)


def robertson(t, y):
    slow, fast, back = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
    return [back - slow, slow - back - fast, fast]


def robertson_dae(t, y, yp):
    rates = robertson(t, y)
    return [yp[0] - rates[0], yp[1] - rates[1], y[0] + y[1] + y[2] - 1]


def hires(t, y):
    a, b, c, d, e, f, g, h = y.tolist()
    binding = 280 * f * h
    return [
        -1.71 * a + 0.43 * b + 8.32 * c + 0.0007,
        1.71 * a - 8.75 * b,
        -10.03 * c + 0.43 * d + 0.035 * e,
        8.32 * b + 1.71 * c - 1.12 * d,
        -1.745 * e + 0.43 * f + 0.43 * g,
        -binding + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g,
        binding - 1.81 * g,
        -binding + 1.81 * g,
    ]


def van_der_pol(t, y):
    x, v = y.tolist()
    return [v, 1000 * (1 - x * x) * v - x]


def oregonator(t, y):
    a, b, c = y.tolist()
    return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]


def kepler(t, y):
    x, z, vx, vz = y.tolist()
    cube = (x * x + z * z) ** 1.5
    return [vx, vz, -x / cube, -z / cube]


@dataclass(frozen=True)
class Case:
    """`floor` is atol / rtol: the size below which an entry's error counts absolutely."""

    name: str
    fun: Callable
    y0: tuple[float, ...]
    tf: float
    floor: float
    family: str = "bdf"

    def options(self, rtol):
        return {"rtol": rtol, "atol": rtol * self.floor}


CASES = (
    Case("Robertson", robertson, (1, 0, 0), 4e8, 1e-6),
    Case("HIRES", hires, (1, 0, 0, 0, 0, 0, 0, 0.0057), 321.8122, 1e-4),
    Case("Van der Pol", van_der_pol, (2, 0), 2000, 1e-2),
    Case("Oregonator", oregonator, (1, 2, 3), 360, 1e-2),
    Case("Kepler orbit", kepler, (0.4, 0, 0, 2), 6 * np.pi, 1, "adams"),
)


@cache
def sample_times(case):
    return np.geomspace(1e-3, case.tf, 41) if case.fun is robertson else np.linspace(0, case.tf, 42)[1:]


@cache
def reference(case):
    """A tight run of SciPy's LSODA, which shares no code with the integrators compared."""
    run = solve_ivp(case.fun, (0, case.tf), case.y0, "LSODA", sample_times(case), **case.options(1e-13))
    return run.y


def error(case, y):
    """The root mean square, over the sample times, of the largest error relative to an entry's size."""
    exact = reference(case)
    return float(np.sqrt(np.mean(np.max(np.abs(y - exact) / (np.abs(exact) + case.floor), axis=0) ** 2)))


@cache
def ours(case, rtol, method=dw.VODE, **options):
    """Steps and error."""
    run = solve_ivp(case.fun, (0, case.tf), case.y0, method, dense_output=True, **case.options(rtol), **options)
    assert run.success, run.message
    return len(run.t) - 1, error(case, run.sol(sample_times(case)))


def ours_as_dae(rtol):
    case = CASES[0]
    run = dw.solve_dae(robertson_dae, (0, case.tf), case.y0, dense_output=True, **case.options(rtol))
    assert run.success, run.message
    return len(run.t) - 1, error(case, run.sol(sample_times(case)))


def run_original(case, rtol):
    """Steps and error of the installed `scipy.integrate.ode("vode")`, or None where it gives up."""
    solver = ode(case.fun).set_integrator(
        "vode", method=case.family, with_jacobian=case.family == "bdf", nsteps=10**4, **case.options(rtol)
    )
    solver.set_initial_value(case.y0, 0)
    with warnings.catch_warnings(action="error", category=UserWarning):
        try:
            y = np.array([solver.integrate(t).copy() for t in sample_times(case)]).T
        except UserWarning:
            return None
    return int(solver._integrator.iwork[10]), error(case, y)


@cache
def installed_original_is_sound():
    """SciPy 1.17.1's translation of VODE to C is not: its BDF gets Robertson's problem wrong by a factor of 1e9."""
    outcome = run_original(CASES[0], TOLERANCES[0])
    return outcome is not None and outcome[1] < 0.01


@cache
def original(case, rtol):
    if case.family == "adams" or installed_original_is_sound():
        return run_original(case, rtol)
    return json.loads(RECORD.read_text())["steps and error"][f"{case.name}, {rtol:.0e}"]


def steps_at_equal_error(case, **options):
    """Our steps over the original's, which are read off a straight line through its log steps against log error."""
    mine = np.log([ours(case, rtol, **options) for rtol in TOLERANCES])
    theirs = np.log([run for rtol in TOLERANCES if (run := original(case, rtol))])
    line = np.polyfit(theirs[:, 1], theirs[:, 0], 1)
    return float(np.exp(np.mean(mine[:, 0] - np.polyval(line, mine[:, 1]))))
