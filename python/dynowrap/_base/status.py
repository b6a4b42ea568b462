"""How a computation ended."""

from enum import IntEnum


class Status(IntEnum):
    """The ending of a solve. Saved solutions and the Fortran core hold these numbers, so they never change."""

    SUCCESS = 0
    MAX_ITERATIONS = 1
    TIME_LIMIT = 2
    STOPPED = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    NOT_FINITE = 6
    STALLED = 7
    INTEGRATION_FAILED = 8
    HIGH_INDEX = 9
    INCONSISTENT = 10
    CHATTERING = 11
    SINGULAR = 12
    TOO_LARGE = 13
    BAD_ARGUMENT = 14
    ABORTED = 15


class SolveWarning(UserWarning):
    """A solve or a fit returned without success."""
