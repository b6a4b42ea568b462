"""Arrays of symbols, and how NumPy's ufuncs and functions reach their traced versions."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from dynowrap._trace.complex_numbers import COMPLEX_UFUNCS, Complex, as_complex, is_complex
from dynowrap._trace.elementary import UFUNCS, as_ufunc, select, truth
from dynowrap._trace.indexing import entries_at, is_variable
from dynowrap._trace.kinds import NUMBER, TRUTHS
from dynowrap._trace.symbol import (
    NUMBERS,
    Symbol,
    as_number,
    as_numpy,
    as_python,
    is_condition,
    is_live,
    is_surely_finite,
)  # fmt: skip
from dynowrap._trace.tape import Untraceable

Objects = NDArray[Any]

FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}  # Filled by `numpy_functions.py`.

_OWN_LOOP = (np.add, np.subtract, np.multiply, np.negative)  # NumPy's loop over objects does the same, faster.
_REFLECTED = {
    np.add: Symbol.__radd__, np.subtract: Symbol.__rsub__, np.multiply: Symbol.__rmul__, np.divide: Symbol.__rtruediv__
}  # fmt: skip
_COMPLEX = frozenset({Complex, complex, np.complex128})
_IDENTITIES = {"logical_and": True, "logical_or": False}
# On objects these compare with `<` alone, and so miss NumPy's rule that NaN comes last.
_ORDERING = frozenset({
    np.argmax, np.argmin, np.argsort, np.sort, np.partition, np.argpartition, np.median, np.percentile, np.quantile,
    np.searchsorted, np.digitize, np.unique,
})  # fmt: skip
# These write into their argument or return a view of it, so they must not be given a numeric copy.
_ALIASING = frozenset({
    np.asarray, np.asanyarray, np.ascontiguousarray, np.atleast_1d, np.atleast_2d, np.copyto, np.fill_diagonal,
    np.flip, np.put, np.ravel, np.reshape, np.split, np.array_split, np.squeeze, np.swapaxes, np.transpose,
})  # fmt: skip


def objects(values: Any) -> Objects:
    """`values` as a base-class array of objects, which NumPy handles without calling back here."""
    return np.asarray(values, dtype=object)


def symbolic(value: Any) -> Any:
    """`value` with its arrays of objects viewed as `SymbolArray`s."""
    if type(value) is np.ndarray and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else as_numpy(value[()])
    if type(value) in (tuple, list):
        return type(value)(map(symbolic, value))
    return as_numpy(value) if type(value) is Symbol else value


def of_one_type(value: Any) -> Any:
    """`symbolic(value)`, for an array gathered from several sources. Among numbers, truth values become numbers."""
    if isinstance(value := symbolic(value), InputArray):
        entries = objects(value).ravel().tolist()
        truths = [entry.kind < NUMBER if type(entry) is Symbol else type(entry) in TRUTHS for entry in entries]
        if any(truths) and not all(truths):
            return as_numbers(value)
        if holds_complex(value) and not all(map(is_complex, entries)):
            return elementwise(as_complex, value)
    return value


def as_numbers(values: Any) -> Any:
    return elementwise(as_number, values)


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(is_live(entry) or type(entry) is Complex for entry in value.flat)
    if isinstance(value, (list, tuple)):
        return any(map(has_symbols, value))
    return is_live(value) or type(value) in (Selection, Complex)


def holds_complex(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "c" if value.dtype != object else not _COMPLEX.isdisjoint(map(type, value.flat))
    return any(map(holds_complex, value)) if isinstance(value, (list, tuple)) else is_complex(value)


def is_mask(value: Any) -> bool:
    if not (isinstance(value, InputArray) and value.size and is_condition(np.ndarray.item(value, 0))):
        return False
    return all(map(is_condition, value.flat))


def numeric(value: Any) -> Any:
    """`value`, which holds no live symbol, with its symbolic arrays as arrays of numbers."""
    if isinstance(value, InputArray):
        return objects(value).astype(bool if is_mask(value) else complex if holds_complex(value) else float)
    if type(value) in (tuple, list):
        return type(value)(map(numeric, value))
    return float(value) if type(value) is Symbol else value


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    return symbolic(np.frompyfunc(function, len(operands), 1)(*map(objects, operands)))


def matmul(a: Any, b: Any) -> Any:
    """A product that leaves out the zeros of a constant matrix."""
    if isinstance(a, np.ndarray) and a.ndim == 2 and np.shape(b) == a.shape[1:] and not has_symbols(a):
        a = np.asarray(a, dtype=complex if holds_complex(a) else float)
        vector, rows = objects(b).tolist(), np.zeros(len(a)).astype(object)
        for i, j, entry in zip(*(index.tolist() for index in a.nonzero()), a[a != 0].tolist(), strict=True):
            term = vector[j] * entry
            rows[i] = rows[i] + term if type(rows[i]) in (Symbol, Complex) or rows[i] else term
        return of_one_type(rows) if holds_complex(rows) else symbolic(rows)
    return symbolic(np.matmul(objects(a), objects(b)))


@functools.cache
def _traced(ufunc: np.ufunc) -> Callable[..., Any] | None:
    return as_ufunc(ufunc.__name__, ufunc) if ufunc.__name__ in UFUNCS else None


def _array_ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    function = _traced(ufunc)
    if function and method == "__call__" and not options:
        if len(inputs) == 1 and type(inputs[0]) is Symbol:
            return function(inputs[0])
        if ufunc in _REFLECTED and type(inputs[0]) is np.float64 and type(inputs[1]) is Symbol:
            return _REFLECTED[ufunc](inputs[1], inputs[0])  # A coefficient from an array, times a variable.
        for operand in inputs:
            if type(operand) is not Symbol and not isinstance(operand, NUMBERS):
                break
        else:
            return function(*inputs)
    if any(type(operand) is Selection for operand in inputs):
        return NotImplemented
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
    options.pop("casting", None)
    dtype = options.pop("dtype", None)
    if dtype is not None and np.dtype(dtype) not in (float, object) and not all(map(is_mask, inputs)):
        raise Untraceable(f"`{name}` is traced for floats only; got dtype {np.dtype(dtype)}")
    counts = method in ("reduce", "accumulate") and ufunc in (np.add, np.multiply)
    if counts or (dtype is not None and np.dtype(dtype).kind in "fiu"):
        inputs = tuple(as_numbers(operand) if is_mask(operand) else operand for operand in inputs)
    if ufunc is np.matmul:
        return matmul(*inputs)
    if name.startswith("logical_") and method != "__call__":
        inputs = tuple(elementwise(_as_truth, operand) for operand in inputs)
    if name == "vecdot":
        return np.multiply(*inputs).sum(**{"axis": -1, **options})
    on_complex = ufunc not in _OWN_LOOP and holds_complex(inputs)
    if not (function := COMPLEX_UFUNCS.get(name) if on_complex else _traced(ufunc)):
        raise Untraceable(f"`{name}` has no traced version{' for complex numbers' * on_complex}")
    if ufunc not in _OWN_LOOP or any(map(is_mask, inputs)):
        identity = {"identity": _IDENTITIES.get(name)} if ufunc.nin == 2 else {}
        ufunc = np.frompyfunc(function, ufunc.nin, 1, **identity)
    return symbolic(getattr(ufunc, method)(*map(objects, inputs), **options))


def writable(value: Any) -> Any:
    """An array of floats or complex numbers as one that can also take symbols."""
    if type(value) is np.ndarray and value.dtype in (float, complex):
        return value.astype(object).view(SymbolArray)
    return value


def _array_function(_: Any, function: Any, types: Any, arguments: Any, options: Any) -> Any:
    return call_library(function, *arguments, **options)


def call_library(function: Any, /, *arguments: Any, **options: Any) -> Any:
    """Call a function of NumPy or SciPy: on numbers, by its traced version, or by its own code on objects."""
    own_code = getattr(function, "_implementation", function)
    if has_symbols((*arguments, *options.values())):
        if function is np.einsum and any(is_mask(_mask_from_list(operand)) for operand in arguments):
            raise Untraceable("`einsum` is not traced for truth values")
        if function in _ORDERING:
            _refuse_nan(function.__name__, *arguments[:2])
        return of_one_type(FUNCTIONS.get(function, own_code)(*map(_mask_from_list, arguments), **options))
    if function in _ALIASING and arguments and isinstance(arguments[0], InputArray):
        return symbolic(FUNCTIONS.get(function, own_code)(*arguments, **options))
    if options.get("out") is not None:
        return own_code(*arguments, **options)
    return writable(own_code(*numeric(arguments), **{name: numeric(value) for name, value in options.items()}))


def _refuse_nan(name: str, *arrays: Any) -> None:
    if not all(is_surely_finite(entry) for array in arrays for entry in objects(array).flat if is_live(entry)):
        raise Untraceable(f"`{name}` is traced only for values that cannot be NaN")


def _holds_truths(value: Any) -> bool:
    return bool(value) and all(map(_holds_truths, value)) if type(value) in (list, tuple) else is_condition(value)


def _mask_from_list(value: Any) -> Any:
    """A list of truth values as the mask that NumPy would make of it; anything else as it is."""
    if type(value) in (list, tuple) and _holds_truths(value) and has_symbols(value):
        return elementwise(as_numpy, value)
    return value


def _ordering_method(name: str) -> Callable[..., Any]:
    def method(self: Any, *arguments: Any, **options: Any) -> Any:
        _refuse_nan(name, self, *arguments[:1])
        return getattr(np.ndarray, name)(self, *arguments, **options)

    return method


class InputArray(np.ndarray):
    """Symbols and numbers in place of an array of floats, with NumPy's own fast indexing."""

    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function  # type: ignore[assignment]

    argmax, argmin, argsort, sort = map(_ordering_method, ("argmax", "argmin", "argsort", "sort"))

    @property  # type: ignore[misc]
    def real(self) -> Any:
        return elementwise(lambda z: z.real, self) if holds_complex(self) else self

    @property  # type: ignore[misc]
    def imag(self) -> Any:
        return elementwise(lambda z: z.imag, self)

    def item(self, *index: Any) -> Any:
        return as_python(np.ndarray.item(self, *index))

    def tolist(self) -> Any:
        return objects(np.frompyfunc(as_python, 1, 1)(objects(self))).tolist()

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype) == complex:
            return elementwise(as_complex, self)
        if np.dtype(dtype) in (float, object) or (np.dtype(dtype).kind == "i" and is_mask(self) and has_symbols(self)):
            return as_numbers(self) if is_mask(self) else self.copy()
        return objects(self).astype(dtype)


class SymbolArray(InputArray):
    """Also takes a mask of symbols as an index."""

    def __getitem__(self, index: Any) -> Any:
        if type(index) is not int and is_mask(index) and index.shape == self.shape:
            return Selection(self.copy(), index)
        if type(index) is not int and is_variable(index) and not is_mask(self) and not holds_complex(self):
            return symbolic(entries_at(self, index))
        return as_numpy(super().__getitem__(_decided(index)))

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(value) is not Selection:  # The array keeps its type.
            value = self._converted(value)
        if type(index) is not int and is_mask(index) and index.shape == self.shape and (whole := _whole(value, index)):
            index, value = ..., elementwise(select, index, *whole, self)
        super().__setitem__(_decided(index), value[()] if type(value) is SymbolArray and not value.ndim else value)

    def _converted(self, value: Any) -> Any:
        is_of_complex = self.size and is_complex(np.ndarray.item(self, 0))
        convert = _as_truth if is_mask(self) else as_complex if is_of_complex else as_number
        return convert(value) if type(value) is Symbol or np.isscalar(value) else elementwise(convert, value)


def _as_truth(value: Any) -> Any:
    return value if is_condition(value) else truth(value)


def _decided(index: Any) -> Any:
    """An index whose masks have become plain ones, by branching on each entry."""
    if type(index) is tuple:
        return tuple(map(_decided, index))
    return objects(index).astype(bool) if is_mask(index) else index


def _whole(value: Any, mask: Any) -> tuple[Any, ...]:
    """What `value` is at every place of `mask`, chosen or not; empty if that is unknown."""
    if type(value) is not Selection:
        return () if np.ndim(value) else (value,)
    mine, theirs = ([(type(entry), getattr(entry, "node", entry)) for entry in m.flat] for m in (mask, value.mask))
    return (value.whole,) if mine == theirs else ()


class Selection(NDArrayOperatorsMixin):
    """`array[mask]`, kept at full length so that arithmetic, sums and assignment need no branch for each entry."""

    def __init__(self, whole: Any, mask: Any) -> None:
        self.whole, self.mask = whole, mask

    def __array__(self, dtype: Any = None, copy: Any = None) -> Objects:
        return objects(self.whole)[_decided(self.mask)]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if options.get("out", (None,))[0] is self:
            del options["out"]  # The caller of an in-place operator keeps what it returns.
        wholes = [_whole(operand, self.mask) for operand in inputs]
        if method == "__call__" and not options and all(wholes):
            return Selection(ufunc(*[whole for (whole,) in wholes]), self.mask)
        return getattr(ufunc, method)(*[symbolic(objects(operand)) for operand in inputs], **options)

    def sum(self, axis: None = None, out: None = None) -> Any:
        return elementwise(select, self.mask, self.whole, 0.0).sum()

    def __len__(self) -> int:
        return len(objects(self))

    def __iter__(self) -> Iterator[Any]:
        return iter(objects(self))

    def __getitem__(self, index: Any) -> Any:
        return symbolic(objects(self))[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(symbolic(objects(self)), name)


for _scalar in Symbol, Complex:
    _scalar.__array_ufunc__ = _array_ufunc  # type: ignore[union-attr]
    _scalar.__array_function__ = _array_function  # type: ignore[union-attr]
