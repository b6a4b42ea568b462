"""Control vector parameterisation: integrate forward, carry adjoints back, and let an SQP method choose."""

from dynowrap._engines.dyno.engine import DynoEngine

__all__ = ["DynoEngine"]
