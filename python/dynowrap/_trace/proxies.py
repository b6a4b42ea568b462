"""Views of modules, classes and instances that hand out the twins of their attributes and keep what is written."""

import functools
import inspect
from types import FunctionType, MethodType
from typing import Any, Protocol

_OWN_MACHINERY = frozenset({
    "__class__", "__class_getitem__", "__del__", "__delattr__", "__dict__", "__getattr__", "__getattribute__",
    "__init__", "__init_subclass__", "__new__", "__setattr__", "__subclasshook__",
})  # fmt: skip
_get = object.__getattribute__


class Twinning(Protocol):
    wrote_attribute: bool

    def __call__(self, value: Any) -> Any: ...


class Lookup:
    """A view of a module, or of what `super()` returns."""

    __slots__ = ("_parts",)

    def __init__(self, target: Any, twins: Twinning) -> None:
        object.__setattr__(self, "_parts", (target, twins, {}))

    def __getattribute__(self, name: str) -> Any:
        target, twins, written = _get(self, "_parts")
        if name in written:
            return written[name]
        value = getattr(target, name)
        return value if name == "__class__" else twins(value)

    def __setattr__(self, name: str, value: Any) -> None:
        _, twins, written = _get(self, "_parts")
        twins.wrote_attribute, written[name] = True, value


class ClassProxy(Lookup):
    """A view of a class, whose new instances are proxies."""

    __slots__ = ()

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        kind, twins, _ = _get(self, "_parts")
        if kind.__new__ is not object.__new__ or not isinstance(kind.__init__, FunctionType):
            return twins(kind(*arguments, **options))
        if getattr(getattr(kind, "__dataclass_params__", None), "frozen", False):  # It writes past `__setattr__`.
            return twins(kind(*arguments, **options))
        instance = twins(object.__new__(kind))
        twins(kind.__init__)(instance, *arguments, **options)
        return instance

    def __instancecheck__(self, instance: Any) -> bool:
        return isinstance(instance, _get(self, "_parts")[0])


class _InstanceProxy(Lookup):
    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        target, twins, _ = _get(self, "_parts")
        attribute = inspect.getattr_static(type(target), name, None)
        if isinstance(attribute, property) and attribute.fget:
            return twins(attribute.fget)(self)
        return Lookup.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        target, twins, _ = _get(self, "_parts")
        attribute = inspect.getattr_static(type(target), name, None)
        if isinstance(attribute, property) and attribute.fset:
            twins(attribute.fset)(self, value)
        else:
            Lookup.__setattr__(self, name, value)


def _forward(proxy: Lookup, name: str, *arguments: Any, **options: Any) -> Any:
    target, twins, _ = _get(proxy, "_parts")
    method = getattr(target, name)
    if isinstance(method, MethodType):
        return twins(method)(*arguments, **options)
    result = method(*arguments, **options)  # Inherited from a built-in type, such as a named tuple's indexing.
    return twins(result) if name == "__getitem__" else result


def proxy_of(instance: Any, twins: Twinning) -> Lookup:
    """Python looks for special methods on the type, so each proxy has a type with those of its instance."""
    kind = type(instance)
    special = {
        name: functools.partialmethod(_forward, name)
        for name in dir(kind)
        if name.startswith("__") and name not in _OWN_MACHINERY and callable(inspect.getattr_static(kind, name, None))
    }
    if hasattr(kind, "__dataclass_fields__"):  # For `dataclasses.replace` and `astuple`.
        special["__dataclass_fields__"] = kind.__dataclass_fields__
    return type(kind.__name__, (_InstanceProxy,), {**special, "__slots__": ()})(instance, twins)
