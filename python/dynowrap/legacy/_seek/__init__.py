"""Unruh's SEEK, TPSEEK and PRSEEK (1970), and the reader of their data decks."""

from dynowrap.legacy._seek.algebraic import seek
from dynowrap.legacy._seek.dynamic import prseek, tpseek

__all__ = ["prseek", "seek", "tpseek"]
