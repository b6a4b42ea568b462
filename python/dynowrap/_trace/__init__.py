"""Runs a function on symbols and records its operations."""

from dynowrap._trace.tracing import TraceWarning, inline, trace

__all__ = ["TraceWarning", "inline", "trace"]
