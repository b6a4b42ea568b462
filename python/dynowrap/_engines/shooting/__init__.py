"""Multiple shooting, the fast path for traced models."""

from dynowrap._engines.shooting.engine import ShootingEngine

__all__ = ["ShootingEngine"]
