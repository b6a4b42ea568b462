"""The integrators on their own, in SciPy's conventions."""

from dynowrap._ivp.dae import solve_dae
from dynowrap._ivp.solvers import DDASSL, VODE

__all__ = ["DDASSL", "VODE", "solve_dae"]
