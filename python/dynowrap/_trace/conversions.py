"""`float`, `int` and `complex` for a traced copy of a function, and lists that take a variable as an index."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynowrap._trace.arrays import has_symbols, symbolic
from dynowrap._trace.complex_numbers import of_parts
from dynowrap._trace.elementary import TO_INTEGER
from dynowrap._trace.indexing import entries_at, is_variable
from dynowrap._trace.symbol import NUMBERS, as_number, as_numpy, as_python, is_live


class _LikeItsType(type):
    """Such a class still serves as a `dtype` and in `isinstance`."""

    plain: type
    traced: Callable[..., Any]

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        scalars = [a.item() if isinstance(a, np.ndarray) and a.size == 1 else a for a in arguments]
        return cls.traced(*scalars) if has_symbols(arguments) else cls.plain(*arguments, **options)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, cls.plain)

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls.plain, name)


def _like(plain: type, traced: Callable[..., Any]) -> type:
    return _LikeItsType(plain.__name__, (), {"plain": plain, "traced": staticmethod(traced), "dtype": np.dtype(plain)})


def _complex(real: Any, imag: Any = 0.0) -> Any:
    return of_parts(real.real - imag.imag, real.imag + imag.real)


CONVERSIONS: dict[int, type] = {
    id(plain): _like(plain, traced)
    for plain, traced in [
        (float, lambda a: as_python(as_number(a))),
        (np.float64, lambda a: as_numpy(as_number(a))),
        (int, TO_INTEGER["trunc"]),
        (complex, _complex),
    ]
}


def _entry(self: Any, index: Any) -> Any:
    if is_live(index) and is_variable(index) and len(self) and all(isinstance(entry, NUMBERS) for entry in self):
        entry = entries_at(list(self), index)
        return as_numpy(entry) if isinstance(self[0], np.generic) else as_python(entry)
    return super(type(self), self).__getitem__(index)


class _List(list[Any]):
    __getitem__ = _entry


class _Tuple(tuple[Any, ...]):
    __slots__ = ()
    __getitem__ = _entry


class _Array(np.ndarray):
    def __getitem__(self, index: Any) -> Any:
        is_number = self.dtype.kind in "fiu"
        return symbolic(entries_at(self, index)) if is_number and is_variable(index) else super().__getitem__(index)


INDEXABLE: dict[type, Any] = {list: _List, tuple: _Tuple, np.ndarray: _Array}
