"""The statement of a problem: immutable and validated, with no user function called yet."""

from dynowrap._problem.constraints import At, Constraint, Event, Final, Integral, Path, Periodic
from dynowrap._problem.problem import Problem
from dynowrap._problem.unknowns import Control, Free, State

__all__ = ["At", "Constraint", "Control", "Event", "Final", "Free", "Integral", "Path", "Periodic", "Problem", "State"]
