"""Runs a function on symbols and records its operations."""
