"""A computed result beside the figures that `vendor/published/PUBLICATION.json` holds for it.

Such a file is `{"citation": text, "examples": {EXAMPLE: {QUANTITY: entry}}}`, and an entry has the fields of `Check`
from `published` on. Other top-level keys are free for notes and data.
"""

import json
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Figures = float | list[float]


@dataclass(frozen=True)
class Check:
    """One number or vector. Tolerances are absolute, and a list of them has one for each component."""

    example: str
    quantity: str
    computed: NDArray[np.float64]
    published: Figures | None = None  # As printed.
    published_tolerance: Figures | None = None  # Defaults to `tolerance`.
    misprint: str | None = None  # Why the printed figure is wrong or out of reach; it is then shown but not compared.
    reference: Figures | None = None  # Recomputed independently, or exact.
    tolerance: Figures = 0.0
    lower: Figures | None = None  # For results that are only known to lie in a range.
    upper: Figures | None = None

    def __post_init__(self) -> None:
        if not self._ranges():
            raise ValueError(f"{self.example}, {self.quantity}: there is nothing to compare with.")

    def _ranges(self) -> list[tuple[NDArray[np.float64], NDArray[np.float64]]]:
        targets = [(self.reference, self.tolerance)]
        if self.misprint is None:
            slack = self.tolerance if self.published_tolerance is None else self.published_tolerance
            targets.append((self.published, slack))
        ranges = [(np.subtract(value, slack), np.add(value, slack)) for value, slack in targets if value is not None]
        if self.lower is not None:
            ranges.append((np.asarray(self.lower), np.full(np.shape(self.lower), np.inf)))
        if self.upper is not None:
            ranges.append((np.full(np.shape(self.upper), -np.inf), np.asarray(self.upper)))
        return ranges

    @property
    def passed(self) -> bool:
        """Whether every comparison holds; NaN and a wrong length fail."""
        return all(
            np.size(low) in (1, self.computed.size) and np.all((low <= self.computed) & (self.computed <= high))
            for low, high in self._ranges()
        )


class Publication:
    """The data of one publication, by the stem of its file."""

    def __init__(self, name: str) -> None:
        text = (resources.files("dynowrap.legacy") / "published" / f"{name}.json").read_text(encoding="utf-8")
        self.data: dict[str, Any] = json.loads(text)
        self.citation: str = self.data["citation"]
        self.examples: dict[str, dict[str, dict[str, Any]]] = self.data["examples"]

    def check(self, example: str, quantity: str, computed: ArrayLike, *, success: bool = True) -> Check:
        """Compare `computed` with its entry. The result of a run without `success` counts as NaN."""
        values = np.array(computed, dtype=np.float64).ravel()
        if not success:
            values[:] = np.nan
        return Check(example, quantity, values, **self.examples[example][quantity])
