"""Every stepper as a method of `solve_ivp`, including the two that only the engines use."""

import numpy as np
import pytest

import dynowrap as dw
from dynowrap._scipy.ivp.options import Method, step_control
from dynowrap._scipy.ivp.solvers import FortranSolver


class RungeKutta(FortranSolver):
    number = Method.RUNGE_KUTTA

    def __init__(self, fun, t0, y0, t_bound, vectorized, rtol=1e-3, atol=1e-6, first_step=None, max_step=np.inf):
        super().__init__(fun, t0, y0, t_bound, vectorized)
        self._launch(fun, None, step_control(self.n, t0, t_bound, rtol, atol, first_step, max_step), self.number, 12)


class Automatic(RungeKutta):
    number = Method.AUTOMATIC


VARIANTS = {
    "vode": {"method": dw.VODE},
    "adams": {"method": dw.VODE, "family": "adams"},
    "adams-newton": {"method": dw.VODE, "family": "adams", "iteration": "newton"},
    "bdf": {"method": dw.VODE, "family": "bdf"},
    "bdf-functional": {"method": dw.VODE, "family": "bdf", "iteration": "functional"},
    "ddassl": {"method": dw.DDASSL},
    "runge-kutta": {"method": RungeKutta},
    "automatic": {"method": Automatic},
}


def each(*names):
    """Run a test with each of these variants, or all, as its argument `variant`."""
    names = names or tuple(VARIANTS)
    return pytest.mark.parametrize("variant", [VARIANTS[name] for name in names], ids=names)
