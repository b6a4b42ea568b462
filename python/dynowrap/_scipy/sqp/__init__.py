"""The SQP methods of the core, in the conventions of `scipy.optimize.minimize`."""

from dynowrap._scipy.sqp.minimize import slsqp

__all__ = ["slsqp"]
