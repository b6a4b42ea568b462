"""Text that remembers where each character stood, so that errors can point at it."""

from typing import NamedTuple


class DeckError(ValueError):
    """A fault in a deck or an expression. Lines and columns count from 1, and a tab is one column."""

    def __init__(self, line: int, column: int, cause: str) -> None:
        super().__init__(line, column, cause)
        self.line, self.column, self.cause = line, column, cause

    def __str__(self) -> str:
        return f"line {self.line}, column {self.column}: {self.cause}"


class Span(NamedTuple):
    """A stretch of one line."""

    line: int
    column: int
    text: str

    def error(self, cause: str, offset: int = 0) -> DeckError:
        return DeckError(self.line, self.column + offset, cause)


def quoted(text: str) -> str:
    """Short, and safe to print on any terminal."""
    return ascii(text if len(text) <= 24 else text[:21] + "...")
