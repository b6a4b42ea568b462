"""A problem as plain arrays and checked functions: what the engines and `fit` work from."""

from dynowrap._formulation.events import EventFunctions
from dynowrap._formulation.formulation import Formulation
from dynowrap._formulation.rows import Rows
from dynowrap._formulation.unknowns import Controls, Grid, Unknowns

__all__ = ["Controls", "EventFunctions", "Formulation", "Grid", "Rows", "Unknowns"]
