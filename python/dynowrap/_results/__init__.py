"""The result of a solve: its values, its reports and plots, and its file."""

from dynowrap._results.solution import Solution, load

__all__ = ["Solution", "load"]
