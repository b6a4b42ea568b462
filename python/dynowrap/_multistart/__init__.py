"""Many starts of one solve or fit, on threads, processes or a cluster."""

from dynowrap._multistart.run import multistart

__all__ = ["multistart"]
