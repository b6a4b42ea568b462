"""Private copies of a function and of all that it reaches, in which `math` and NumPy accept symbols.

Nothing of the user's or of a library is patched, so other threads see no change. What a copy writes to globals,
closures, containers and attributes stays in the copies.
"""

import builtins
import dataclasses
import enum
import functools
import sys
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from dynowrap._trace.arrays import elementwise, writable
from dynowrap._trace.conversions import CONVERSIONS, INDEXABLE
from dynowrap._trace.origins import global_names, is_library
from dynowrap._trace.proxies import ClassProxy, Lookup, proxy_of
from dynowrap._trace.scipy_objects import interpolation_function, scipy_object
from dynowrap._trace.stand_ins import STAND_INS, Replaced, library_function
from dynowrap._trace.symbol import Symbol

ATOMS = frozenset({float, int, bool, str, bytes, complex, type(None), np.float64, range, slice, Symbol})
_NUMERICAL = ("numpy", "scipy")
_BUILTINS = {id(value): name for name, value in vars(builtins).items()}
_MAX_WATCHED = 4096  # Larger arrays and lists are tables, not state.


def contents(value: Any) -> Any:
    """A value that compares equal for as long as `value` is not changed in place."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.tobytes()
    if isinstance(value, (list, tuple, np.ndarray)):
        return [contents(entry) for entry in (value.flat if isinstance(value, np.ndarray) else value)]
    if isinstance(value, dict):
        return [(key, contents(entry)) for key, entry in value.items()]
    return ("node", value.node) if type(value) is Symbol else value if type(value) in ATOMS else ("object", id(value))


class Twins:
    """Maps each object to its twin. `wrap` is applied to the copy of each of the user's functions.

    With `writable_arrays`, stored arrays of floats become copies that can take symbols. With `converts`, `float` and
    `int` pass symbols on, and sequences take them as indices. That comes last, since it shows in `type(a) is float`.
    """

    def __init__(
        self, wrap: Callable[[FunctionType], Callable[..., Any]], *, writable_arrays: bool, converts: bool
    ) -> None:
        self._stand_ins = STAND_INS | CONVERSIONS if converts else STAND_INS
        self._indexable = INDEXABLE if converts else {}
        self.saw_array = self.wrote_attribute = False
        self._wrap, self._writable_arrays = wrap, writable_arrays
        self._twins: dict[int, tuple[Any, Any]] = {}  # Holds the original too, which keeps its id from being reused.
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._watched: list[tuple[Callable[[], Any], Any]] = []
        self._builtins = vars(builtins) | {_BUILTINS[k]: f for k, f in self._stand_ins.items() if k in _BUILTINS}
        self._builtins["__import__"] = lambda *arguments, **options: self(__import__(*arguments, **options))
        self._builtins["super"] = self._super

    def __call__(self, value: Any) -> Any:
        if type(value) in ATOMS:
            return value
        if id(value) not in self._twins:
            self.pair(value, self._stand_ins.get(id(value)) or self._make(value))
        return self._twins[id(value)][1]

    def pair(self, value: Any, twin: Any) -> Any:
        self._twins[id(value)] = self._twins[id(twin)] = (value, twin)
        return twin

    def knows(self, value: Any) -> bool:
        return id(value) in self._twins

    def changed(self) -> bool:
        """Whether anything that outlives a call has been written to."""
        return self.wrote_attribute or any(contents(read()) != before for read, before in self._watched)

    def _watch(self, read: Callable[[], Any]) -> None:
        self._watched.append((read, contents(read())))

    def _make(self, value: Any) -> Any:
        kind = type(value)
        if kind in (list, dict, tuple, np.ndarray, OrderedDict, defaultdict):
            return self._container(value)
        if kind is MethodType and _interpolates(value.__func__):
            return getattr(self(value.__self__), value.__name__)
        if (kind is FunctionType or isinstance(value, type)) and _interpolates(value):
            return interpolation_function(value)
        if kind is MethodType:
            is_plain = is_library(value.__func__.__module__) and not hasattr(value.__func__, "__wrapped__")
            return value if is_plain else MethodType(self(value.__func__), self(value.__self__))
        if kind is functools.partial:
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, ModuleType):
            return Lookup(value, self)
        if isinstance(value, type):
            is_plain = is_library(value.__module__) or issubclass(value, (BaseException, enum.Enum))
            return value if is_plain else ClassProxy(value, self)
        if kind is FunctionType and not is_library(value.__globals__.get("__name__")):
            return self._function(value, self._namespace(value))
        return self._other(value)

    def _other(self, value: Any) -> Any:
        kind = type(value)
        if value is dataclasses.replace:
            return lambda *arguments, **changes: self(value(*arguments, **changes))
        if kind is np.vectorize:
            return Replaced(value, functools.partial(elementwise, self(value.pyfunc)))
        if hasattr(kind, "cache_info") or kind.__module__.startswith("numba."):
            inner = getattr(value, "__wrapped__", None)
            return value if inner is None else Replaced(value, self(inner))
        if kind is FunctionType and value.__closure__ and not (value.__module__ or "").startswith(_NUMERICAL):
            return self._function(value, value.__globals__)  # A library's wrapper, perhaps of a user's function.
        if kind in (FunctionType, BuiltinFunctionType, np.ufunc, type(np.sum)):
            is_numerical = kind is np.ufunc or (value.__module__ or "").startswith(_NUMERICAL)
            return library_function(value) if is_numerical else value
        if is_library(kind.__module__) and kind is not SimpleNamespace:
            return scipy_object(value)
        is_python_object = hasattr(value, "__dict__") or hasattr(kind, "__slots__")
        is_value = isinstance(value, (enum.Enum, BaseException, str, float, int, np.ndarray))
        return proxy_of(value, self) if is_python_object and not is_value else value

    def _container(self, value: Any) -> Any:
        if type(value) is tuple:
            return self._indexable.get(tuple, tuple)(map(self, value))
        if type(value) is np.ndarray:
            self.saw_array |= value.dtype in (float, complex)
            twin: Any = writable(value) if self._writable_arrays else value
            if twin is value and self._indexable:
                twin = value.view(self._indexable[np.ndarray])
            if value.size <= _MAX_WATCHED:
                self._watch(lambda: twin)
        else:
            twin = self.pair(value, self._indexable.get(type(value), type(value).copy)(value))  # It may contain itself.
            for key, entry in list(twin.items() if isinstance(twin, dict) else enumerate(twin)):
                twin[key] = self(entry)
            self._watch(lambda: _shallow(twin) if len(twin) <= _MAX_WATCHED else len(twin))
        return twin

    def _namespace(self, function: FunctionType) -> dict[str, Any]:
        source = function.__globals__
        if id(source) not in self._namespaces:
            self._namespaces[id(source)] = {**source, "__builtins__": self._builtins}
        return self._namespaces[id(source)]

    def _function(self, function: FunctionType, namespace: dict[str, Any]) -> Callable[..., Any]:
        cells = function.__closure__ or ()
        unfilled = [cell for cell in cells if not self.knows(cell)]
        for cell in unfilled:
            self.pair(cell, CellType())
        copy = FunctionType(function.__code__, namespace, function.__name__, None, tuple(map(self, cells)))
        is_users = namespace is not function.__globals__
        twin = self.pair(function, self._wrap(copy) if is_users else copy)  # First, since it may call itself.
        vars(twin).update(self(vars(function)) if vars(function) else {})
        copy.__defaults__, copy.__kwdefaults__ = self(function.__defaults__), self(function.__kwdefaults__)
        for cell in unfilled:
            self._fill(self(cell), cell)
        if is_users:
            names = [name for name in set(global_names(function.__code__)) if name in namespace]
            namespace.update({name: self(namespace[name]) for name in names if name != "__builtins__"})
            self._watch(lambda: _shallow([*map(namespace.get, names), *vars(twin).values()]))
        return twin

    def _fill(self, twin: CellType, cell: CellType) -> None:
        try:
            value = cell.cell_contents
        except ValueError:  # Not yet assigned.
            return
        twin.cell_contents = self(value)
        self._watch(lambda: _shallow([twin.cell_contents]))

    def _super(self, *arguments: Any) -> Lookup:
        if not arguments:
            frame = sys._getframe(1)
            arguments = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        owner, instance = (self._twins[id(a)][0] if type(a) is ClassProxy else a for a in arguments)
        return Lookup(super(owner, instance), self)


def _interpolates(function: Any) -> bool:
    return (getattr(function, "__module__", None) or "").startswith("scipy.interpolate")


def _shallow(container: list[Any] | dict[Any, Any]) -> list[Any]:
    """The entries, with inner containers, which are watched in their own right, reduced to their identity."""
    entries = [*container, *container.values()] if isinstance(container, dict) else container
    return [entry if type(entry) in ATOMS else id(entry) for entry in entries]
