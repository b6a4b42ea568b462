"""`method="seek"`: parameters and initial states by seeking principal planes."""

from dynowrap._engines.seek.engine import SeekEngine

__all__ = ["SeekEngine"]
