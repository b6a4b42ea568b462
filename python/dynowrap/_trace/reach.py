"""Finds the objects of one class that a function could use, without calling it."""

import contextlib
import functools
from collections import deque
from collections.abc import Iterable
from itertools import islice
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, TypeVar

from dynowrap._trace.origins import global_names, is_library

T = TypeVar("T")

_MAX_VISITS = 2000


def reachable(function: Any, kind: type[T]) -> list[T]:
    """Search closures, containers, and the globals and attributes that the code names, nearest first."""
    found: list[T] = []
    names: set[str] = set()
    seen: set[int] = set()
    waiting = deque([function])
    while waiting and len(seen) < _MAX_VISITS:
        value = waiting.popleft()
        if id(value) in seen or isinstance(value, (float, int, str)):
            continue
        seen.add(id(value))
        if isinstance(value, kind):
            found.append(value)
        else:
            waiting.extend(islice(_parts(value, names), _MAX_VISITS))
    return found


def _parts(value: Any, names: set[str]) -> Iterable[Any]:
    if isinstance(value, FunctionType):
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # Not yet assigned.
                yield cell.cell_contents
        if not is_library(value.__globals__.get("__name__")):
            own = set(global_names(value.__code__))
            names |= own
            yield from (value.__defaults__, value.__kwdefaults__, *map(value.__globals__.get, own))
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, (list, tuple, dict)):
        yield from list(value.values() if isinstance(value, dict) else value)
    elif isinstance(value, ModuleType):
        yield from () if is_library(value.__name__) else map(vars(value).get, names)
    elif isinstance(value, SimpleNamespace) or not is_library(type(value).__module__):
        yield from list(getattr(value, "__dict__", {}).values())
        yield from (vars(base).get(name) for base in type(value).__mro__[:-1] for name in (*names, "__call__"))
