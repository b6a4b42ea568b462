"""Arrays of symbols, and how NumPy's ufuncs and functions reach their traced versions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynowrap._trace.elementary import UFUNCS, select
from dynowrap._trace.symbol import Symbol, is_live
from dynowrap._trace.tape import Untraceable

Objects = NDArray[Any]

FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}  # Filled by `numpy_functions.py`.

_OWN_LOOP = (np.add, np.subtract, np.multiply, np.negative)  # NumPy's loop over objects does the same, faster.
_IDENTITIES = {"logical_and": True, "logical_or": False}


def objects(values: Any) -> Objects:
    """`values` as a base-class array of objects, which NumPy handles without calling back here."""
    return np.asarray(values, dtype=object)


def symbolic(value: Any) -> Any:
    """`value` with its arrays of objects viewed as `SymbolArray`s."""
    if type(value) is np.ndarray and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value[()]
    if type(value) in (tuple, list):
        return type(value)(map(symbolic, value))
    return value


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(is_live, value.flat))
    if isinstance(value, (list, tuple)):
        return any(map(has_symbols, value))
    return is_live(value)


def numeric(value: Any) -> Any:
    """`value`, which holds no live symbol, with its symbolic arrays as arrays of numbers."""
    if isinstance(value, SymbolArray):
        entries = objects(value)
        is_mask = entries.size and all(isinstance(entry, (bool, np.bool_)) for entry in entries.flat)
        return entries.astype(bool if is_mask else float)
    if type(value) in (tuple, list):
        return type(value)(map(numeric, value))
    return float(value) if type(value) is Symbol else value


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    return symbolic(np.frompyfunc(function, len(operands), 1)(*map(objects, operands)))


def matmul(a: Any, b: Any) -> Any:
    """A product that leaves out the zeros of a constant matrix."""
    if isinstance(a, np.ndarray) and a.dtype != object and a.ndim == 2 and np.shape(b) == a.shape[1:]:
        vector, rows = objects(b).tolist(), np.zeros(len(a)).astype(object)
        for i, j, entry in zip(*(index.tolist() for index in a.nonzero()), a[a != 0].tolist(), strict=True):
            term = vector[j] * entry
            rows[i] = rows[i] + term if type(rows[i]) is Symbol or rows[i] else term
        return symbolic(rows)
    return symbolic(np.matmul(objects(a), objects(b)))


def _array_ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    function = UFUNCS.get(ufunc.__name__)
    if function and method == "__call__" and not options:
        for operand in inputs:
            if type(operand) is not Symbol and not isinstance(operand, (float, int)):
                break
        else:
            return function(*inputs)
    (out,) = options.pop("out", (None,))
    where = options.pop("where", True) if method == "__call__" else True
    result = _ufunc_result(ufunc, method, inputs, options)
    if where is not True:
        result = elementwise(select, where, result, np.nan if out is None else out)
    if out is None:
        return result
    out[...] = result
    return out


def _ufunc_result(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if method == "at":
        return ufunc.at(objects(inputs[0]), inputs[1], *map(objects, inputs[2:]))
    if not has_symbols(inputs):
        result = getattr(ufunc, method)(*numeric(inputs), **options)
        return writable(result)
    for option in ("dtype", "casting"):
        options.pop(option, None)
    if ufunc is np.matmul:
        return matmul(*inputs)
    if name == "vecdot":
        return np.multiply(*inputs).sum(**{"axis": -1, **options})
    if name not in UFUNCS:
        raise Untraceable(f"`{name}` has no traced version")
    if ufunc not in _OWN_LOOP:
        identity = {"identity": _IDENTITIES.get(name)} if ufunc.nin == 2 else {}
        ufunc = np.frompyfunc(UFUNCS[name], ufunc.nin, 1, **identity)
    return symbolic(getattr(ufunc, method)(*map(objects, inputs), **options))


def writable(value: Any) -> Any:
    """An array of floats as one that can also take symbols."""
    if type(value) is np.ndarray and value.dtype == float:
        return value.astype(object).view(SymbolArray)
    return value


def _array_function(_: Any, function: Any, types: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    return call_numpy(function, *arguments, **options)


def call_numpy(function: Any, /, *arguments: Any, **options: Any) -> Any:
    """Call a NumPy function by its traced version, or else by NumPy's own code, which mostly suits objects."""
    if function in FUNCTIONS:
        return FUNCTIONS[function](*arguments, **options)
    return symbolic(getattr(function, "_implementation", function)(*arguments, **options))


class SymbolArray(np.ndarray):
    """Symbols and numbers, in place of an array of floats."""

    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function


Symbol.__array_ufunc__ = _array_ufunc  # type: ignore[attr-defined]
Symbol.__array_function__ = _array_function  # type: ignore[attr-defined]
FUNCTIONS[np.where] = lambda *operands: elementwise(select, *operands)
