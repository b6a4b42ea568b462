"""Arguments that can be read by name, as `x["T"]`, and results that are given by name."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dynowrap._base import labels
from dynowrap._base.checks import show

Names = tuple[str, ...] | None
Call = Callable[[Callable[..., Any], Any], Any]
_NOT_AN_INDEX = "only integers"  # How NumPy's complaint about a string begins.


class Naming(NamedTuple):
    arguments: tuple[Names, ...]
    results: Names = None
    unchanged: int | None = None  # The argument that supplies the results which a dict leaves out.


@functools.cache
def _named_kind(base: type[np.ndarray]) -> type[np.ndarray]:
    """What is computed from such an array has no names, since its entries may mean something else. A copy has."""

    class Named(base):  # type: ignore[valid-type, misc]
        positions: Mapping[str, int] = {}

        def __getitem__(self, index: Any) -> Any:
            return base.__getitem__(self, index if type(index) is int else self._numbered(index))

        def __setitem__(self, index: Any, value: Any) -> None:
            base.__setitem__(self, self._numbered(index), value)

        def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
            return array[()] if return_scalar else array.view(base)

        def copy(self, order: Any = "C") -> Any:
            result = base.copy(self, order)
            result.positions = self.positions
            return result

        def _numbered(self, index: Any) -> Any:
            if isinstance(index, str):
                if index not in self.positions:
                    known = show(tuple(self.positions)) if self.positions else "lost by slicing or arithmetic"
                    raise KeyError(f"There is no entry {index!r}; the names are {known}.")
                return self.positions[index]
            if type(index) is list and index and all(isinstance(entry, str) for entry in index):
                return [self._numbered(entry) for entry in index]
            return index

    return Named


class NamingCall:
    """Calls a function as `call` does, for arguments and results that have names.

    A function gets plain arrays until it first asks for a name. They are faster, and compiled code may insist on them.
    """

    def __init__(self, call: Call, naming: Naming, name: str) -> None:
        self._call, self._naming, self._name = call, naming, name
        self._positions = [names and {key: k for k, key in enumerate(names)} for names in naming.arguments]
        self._reads_names = False

    def __call__(self, function: Callable[..., Any], point: Any) -> Any:
        if not self._reads_names:
            try:
                return self._ordered(self._call(function, point.copy()), point)
            except IndexError as error:
                if not str(error).startswith(_NOT_AN_INDEX):
                    raise
            self._reads_names = True
        return self._ordered(self._call(functools.partial(self._with_names, function), point.copy()), point)

    def _with_names(self, function: Callable[..., Any], *arguments: Any) -> Any:
        named = list(arguments)
        for k, positions in enumerate(self._positions):
            if positions:
                named[k] = arguments[k].view(_named_kind(arguments[k].__class__))
                named[k].positions = positions
        return function(*named)

    def _ordered(self, result: Any, point: Any) -> Any:
        keys = self._naming.results
        if keys is None or type(result) is list or isinstance(result, np.ndarray):
            return result
        if not isinstance(result, Mapping):
            found = labels.names_of(result, self._name) if hasattr(result, "iloc") else None
            if found is None or set(found) != set(keys):
                return result
        missing, unknown = [key for key in keys if key not in result], [key for key in result.keys() if key not in keys]  # noqa: SIM118
        if unknown or (missing and self._naming.unchanged is None):
            fault = f"has no state {unknown[0]!r}" if unknown else f"needs a value for {missing[0]!r} too"
            raise ValueError(f"`{self._name}` returned the keys {show(tuple(result.keys()))}, but the problem {fault}.")
        if not missing:
            return [result[key] for key in keys]
        before = self._call(lambda *arguments: arguments, point)[self._naming.unchanged]
        return [result.get(key, value) for key, value in zip(keys, before, strict=True)]
