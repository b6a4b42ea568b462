"""The integrators on their own, in SciPy's conventions."""

from dynowrap._scipy.ivp.dae import solve_dae
from dynowrap._scipy.ivp.solvers import DDASSL, VODE

__all__ = ["DDASSL", "VODE", "solve_dae"]
