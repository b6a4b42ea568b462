"""The unknowns of a fit: which the experiments share, and which are their own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynowrap._base import labels
from dynowrap._fit.experiment import Changes
from dynowrap._problem import Free
from dynowrap._problem.problem import Entry, span
from dynowrap._trace.model import Vector

Indices = NDArray[np.int32]


class Slots(NamedTuple):
    """The parameters or initial states of one run."""

    values: Vector  # Fixed values and guesses.
    unknown: Indices  # Counts from 1; 0 for a fixed value.

    def at(self, x: Vector) -> Vector:
        return np.where(self.unknown > 0, x[self.unknown - 1], self.values)


class Ledger:
    """Numbers the unknowns: shared parameters, shared initial states, then each experiment's own."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.entries: list[Free] = []
        self.is_parameter: list[bool] = []

    def enter(self, entry: Entry, name: str, is_parameter: bool) -> int:
        if not isinstance(entry, Free) or span(entry)[1] == span(entry)[2]:
            return 0
        self.names.append(name)
        self.entries.append(entry)
        self.is_parameter.append(is_parameter)
        return len(self.names)


class Group:
    """The problem's parameters or initial states, and what each experiment changes in them."""

    def __init__(
        self,
        argument: str,
        entries: Sequence[Entry],
        names: Sequence[str],
        changes: Sequence[Changes | None],
        guessed: int = 0,
    ) -> None:
        self._entries, self._names, self._is_parameter = entries, names, argument == "parameters"
        self._settable = len(entries) - guessed  # Algebraic states follow from the others.
        self._changes = [_by_position(change, argument, names) for change in changes]
        self._shared = [0] * len(entries)

    def guesses(self, experiment: int) -> Vector:
        changes = self._changes[experiment]
        return np.array([span(changes.get(i, entry))[0] for i, entry in enumerate(self._entries)], dtype=np.float64)

    def enter_shared(self, ledger: Ledger, users: Sequence[int]) -> None:
        for i in range(self._settable):
            if any(i not in self._changes[user] for user in users):
                self._shared[i] = ledger.enter(self._entries[i], self._label(i), self._is_parameter)

    def enter_own(self, ledger: Ledger, experiment: int) -> Slots:
        unknown = list(self._shared)
        suffix = f" (experiment {experiment})" if len(self._changes) > 1 else ""
        for i, entry in sorted(self._changes[experiment].items()):
            unknown[i] = ledger.enter(entry, self._label(i) + suffix, self._is_parameter) if i < self._settable else 0
        return Slots(self.guesses(experiment), np.array(unknown, np.int32))

    def common(self) -> Slots:
        """The problem's own entries. An unknown that no experiment uses has no value."""
        unused = [
            isinstance(e, Free) and e.lower < e.upper and not j
            for e, j in zip(self._entries, self._shared, strict=True)
        ]
        values = np.where(unused, np.nan, [span(entry)[0] for entry in self._entries])
        return Slots(values, np.array(self._shared, np.int32))

    def _label(self, i: int) -> str:
        name = self._names[i]
        return name if self._is_parameter else f"x0[{i}]" if name == f"x[{i}]" else f"x0[{name}]"


def _by_position(changes: Changes | None, argument: str, names: Sequence[str]) -> dict[int, Entry]:
    if (changes := labels.by_name(changes, argument, names)) is None:
        return {}
    if isinstance(changes, tuple):
        if len(changes) != len(names):
            raise ValueError(
                f"An experiment's `{argument}` has {len(changes)} entries; the problem's has {len(names)}."
            )
        return {i: entry for i, entry in enumerate(changes) if entry is not None}
    found = {}
    for key, entry in changes.items():
        if key not in names and key not in range(len(names)):
            raise ValueError(f"An experiment's `{argument}` has the key {key!r}; the problem's are {list(names)}.")
        if entry is not None:
            found[names.index(key) if isinstance(key, str) else int(key)] = entry
    return found
