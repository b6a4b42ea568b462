"""The user's three callbacks and the output unit, as the one callable that Fortran sends its requests to."""

import math
import reprlib
import sys
from collections.abc import Callable
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from dynowrap._base.checks import require_callable
from dynowrap._trace.model import Vector
from dynowrap._trace.results import FLOAT, checked, is_domain_error
from dynowrap.legacy._dyno.arguments import Sizes

Routine = Callable[..., Any]
PROCESS, COSTI, COSTNI, LINE, MESSAGE = range(1, 6)  # As in fortran/bindings/python/guide_shims.f90.
_STANDARD_OUTPUT = (0, 6)


class Output:
    """A Fortran unit: 6 is `sys.stdout`, and any other the file fort.N, which the first line creates."""

    def __init__(self, unit: int, stream: TextIO | None) -> None:
        self._unit, self._stream = unit, stream
        self._file: TextIO | None = None

    def write(self, line: str) -> None:
        if self._stream is None and self._unit not in _STANDARD_OUTPUT:
            self._stream = self._file = open(f"fort.{self._unit}", "w", encoding="utf-8")  # noqa: SIM115
        print(line, file=sys.stdout if self._stream is None else self._stream)

    def close(self) -> None:
        if self._file:
            self._file.close()


class Routines:
    """Each call's result is checked. After an arithmetic or domain error it is NaN, and the error is kept."""

    def __init__(
        self, process: Routine, costi: Routine | None, costni: Routine | None, sizes: Sizes, output: Output
    ) -> None:
        for name, routine in {"process": process, "costi": costi, "costni": costni}.items():
            require_callable(routine, name, optional=name != "process")
        self.process, self.costi, self.costni = process, costi, costni
        self.sizes, self.output = sizes, output
        self.message = ""
        self.domain_error: Exception | None = None
        self._handlers: dict[int, Callable[[Vector], Vector | None]] = {}

    def __call__(self, request: int, z: Vector) -> Vector | None:
        handler = self._handlers.get(request)
        if handler is None:
            handler = self._handlers[request] = self._handler(request % 8, request // 32 - 3, request // 8 % 4)
        return handler(z)

    def close(self) -> None:
        """Close the output, and drop what refers back to this object so that it is freed at once."""
        self._handlers.clear()
        self.domain_error = None
        self.output.close()

    def _handler(self, routine: int, flag: int, xupt: int) -> Callable[[Vector], Vector | None]:
        """What answers one kind of request. It runs in the inner loop, so all that can be is decided here."""
        if routine == LINE:
            return lambda codes: self.output.write(_text(codes))
        if routine == MESSAGE:
            return lambda codes: setattr(self, "message", _text(codes))
        if (routine, flag) == (PROCESS, -3):
            return self._print_instant
        name, shape = _expected(self.sizes, routine, flag, xupt)
        zeros = np.zeros(math.prod(shape)) if routine == COSTI or flag not in (0, -1) else None
        first_u = 1 + self.sizes.nsta
        first_p = first_u + self.sizes.ncont
        x, u, p = slice(1, first_u), slice(first_u, first_p), slice(first_p, first_p + self.sizes.npar)
        process, costi, asarray = self.process, self.costi, np.asarray

        def answer(z: Vector) -> Vector:
            try:
                if routine == PROCESS:
                    result = process(z.item(0), z[x], z[u], z[p], flag)
                elif routine == COSTI and costi:
                    result = costi(z.item(0), z[x], z[u], z[p], flag, xupt, int(z.item(-1)))
                else:
                    result = self._at_points(z, flag)
            except Exception as error:
                if not is_domain_error(error):
                    raise
                self.domain_error = error
                return np.full(math.prod(shape), np.nan)
            if result is None and zeros is not None:
                return zeros
            try:
                array = asarray(result)
            except ValueError:
                array = asarray(result, dtype=object)
            if array.dtype is FLOAT and array.shape == shape:
                return array.T  # It is read in C order.
            return _flattened(result, array, name, shape)

        return answer

    def _at_points(self, z: Vector, flag: int) -> Any:
        nsta, ncont, _, ntime, ncst, _ = self.sizes
        if self.costni is None:
            return None if flag else np.zeros(ncst + 1)
        first_u, first_p = ntime * (1 + nsta), ntime * (1 + nsta + ncont)
        xi, ui = z[ntime:first_u].reshape(ntime, nsta).T, z[first_u:first_p].reshape(ntime, ncont).T
        return self.costni(z[:ntime], xi, ui, z[first_p:], flag)

    def _print_instant(self, z: Vector) -> None:
        first_u = 1 + self.sizes.nsta + self.sizes.ncst + 1
        first_p = first_u + self.sizes.ncont
        t, x, u, p = z.item(0), z[1:first_u], z[first_u:first_p], z[first_p:]
        try:
            line = self.process(t, x, u, p, -3)
        except ValueError:  # A routine that unpacks x before it looks at the flag has no room for the integrals.
            line = self.process(t, x[: self.sizes.nsta], u, p, -3)
        if isinstance(line, str):
            self.output.write(line)
        elif line is not None:
            self.output.write("".join(f"{value:16.7E}" for value in checked(line, "process(flag=-3)", None)))


def _text(codes: Vector) -> str:
    return codes.astype(np.uint8).tobytes().decode()


def _expected(sizes: Sizes, routine: int, flag: int, xupt: int) -> tuple[str, tuple[int, ...]]:
    """A request's name in messages, and the shape of its result."""
    nsta, ncont, npar, ntime, rows = *sizes[:4], sizes.ncst + 1
    if routine == COSTI:
        return f"costi({flag=}, {xupt=})", ((rows, nsta, ncont, npar)[xupt],)
    if routine == PROCESS:
        return f"process({flag=})", (nsta, {1: nsta, 2: ncont}.get(flag, npar)) if flag not in (0, -1) else (nsta,)
    return f"costni({flag=})", [(rows,), (nsta, ntime, rows), (ncont, ntime, rows), (npar, rows), (ntime, rows)][flag]


def _flattened(result: Any, array: NDArray[Any], name: str, shape: tuple[int, ...]) -> Vector:
    """`result` in Fortran's order. Axes of length 1 may be added or left out, since that moves no entry."""
    if result is not None and array.shape != shape and array.squeeze().shape != tuple(n for n in shape if n != 1):
        raise ValueError(f"`{name}` must return shape {shape}; got shape {array.shape}: {reprlib.repr(result)}.")
    flat = array.ravel("F")
    if array.dtype.kind in "biuf":
        return flat.astype(FLOAT)
    return checked(result if result is None else flat.tolist(), name, flat.size)
