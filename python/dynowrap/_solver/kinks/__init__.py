"""Solves a problem with kinks, such as abs(u), through smooth problems that stand in for it."""

from dynowrap._solver.kinks.continuation import solve_without_kinks

__all__ = ["solve_without_kinks"]
