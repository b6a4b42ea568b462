"""DVODE, DDASSL and SLSQP with their Fortran argument lists, on the caller's work arrays."""

from dynowrap.legacy._classic.dassl import ddassl
from dynowrap.legacy._classic.sqp import slsqp
from dynowrap.legacy._classic.vode import dvindy, dvode

__all__ = ["ddassl", "dvindy", "dvode", "slsqp"]
