"""Chooses an engine, starts it, and turns its outcome into a `Solution`."""

from dynowrap._solver.simulation import simulate
from dynowrap._solver.solver import Solver, solve

__all__ = ["Solver", "simulate", "solve"]
