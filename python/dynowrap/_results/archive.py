"""The saved form of a solution: a .npz of plain arrays, described in docs/interface.md."""

import math
import os
import zipfile
import zlib
from tokenize import TokenError
from typing import IO, Any, NamedTuple

import numpy as np

from dynowrap._base import limits
from dynowrap._base.files import atomic_write
from dynowrap._base.status import Status
from dynowrap._base.trajectory import Trajectory
from dynowrap._results.data import Details, Legend, Paths, SolutionData, details_of, legend_of, paths_of, trajectory_of

FORMAT = "dynowrap solution"
VERSION = 1

# Each array's kind of dtype, and its shape, in which a word is a size that all arrays must agree on.
_ARRAYS: dict[str, tuple[str, tuple[str | int, ...]]] = {
    "format": ("U", ()),
    "version": ("i", ()),
    "status": ("i", ()),
    "message": ("U", ()),
    "method": ("U", ()),
    "compiled": ("b", ()),
    "discrete": ("b", ()),
    "cost": ("f", ()),
    "violation": ("f", ()),
    "iterations": ("i", ()),
    "t": ("f", ("points",)),
    "x": ("f", ("points", "n")),
    "u": ("f", ("intervals", "m")),
    "p": ("f", ("parameters",)),
    "state_names": ("U", ("n",)),
    "control_names": ("U", ("m",)),
    "parameter_names": ("U", ("parameters",)),
    "control_degree": ("i", ("m",)),
    "control_bounds": ("f", (2, "m")),
    "control_coefficients": ("f", ("intervals", "width")),
    "knot_t": ("f", ("knots",)),
    "knot_x": ("f", ("knots", "n")),
    "knot_slope": ("f", ("knots", "n")),
    "path_names": ("U", ("rows",)),
    "path_t": ("f", ("samples",)),
    "path_values": ("f", ("samples", "rows")),
    "path_limits": ("f", (2, "rows")),
}
_TYPES = {"U": np.str_, "i": np.int64, "b": np.bool_, "f": np.float64}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
)


class _Refused(Exception):
    """A file that is whole, but not for us. The text follows the file's name."""


class _Member(NamedTuple):
    stream: IO[bytes]  # At the start of the data.
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]


def write(solution: SolutionData, path: str | os.PathLike[str]) -> None:
    legend, knots, paths = legend_of(solution), trajectory_of(solution), paths_of(solution)
    values = {
        **vars(solution),
        **legend._asdict(),
        **{f"knot_{name}": value for name, value in knots._asdict().items()},
        **{f"path_{name}": value for name, value in paths._asdict().items()},
        "format": FORMAT,
        "version": VERSION,
        "control_degree": legend.degree,
        "control_coefficients": details_of(solution).coefficients,
    }
    arrays: dict[str, Any] = {name: np.asarray(values[name], _TYPES[kind]) for name, (kind, _) in _ARRAYS.items()}
    limits.check_size("bytes to save", sum(array.nbytes + 256 for array in arrays.values()), limits.MAX_FILE_BYTES)
    with atomic_write(path) as stream:
        np.savez(stream, **arrays)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of the saved `Solution`."""
    name = os.fspath(path)
    with open(name, "rb") as stream:
        try:
            _check_size(os.fstat(stream.fileno()).st_size)
            with zipfile.ZipFile(stream) as archive:
                return _attributes(_arrays(archive))
        except _Refused as refusal:
            raise ValueError(f"{name!r} {refusal}") from None
        except _DAMAGE as error:
            raise ValueError(f"{name!r} is damaged, or is not a saved dynowrap solution: {error}") from error


def _check_size(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise _Refused(f"is too large: {size:,} bytes is past the limit of {limits.MAX_FILE_BYTES:,}.")


def _arrays(archive: zipfile.ZipFile) -> dict[str, Any]:
    _check_size(sum(entry.file_size for entry in archive.infolist()))
    if "format.npy" not in archive.namelist() or _data(_open(archive, "format")).tolist() != FORMAT:
        raise _Refused("is not a solution saved by dynowrap.")
    version = int(_data(_open(archive, "version")))
    if version > VERSION:
        raise _Refused(f"has the newer format version {version}, and this dynowrap reads {VERSION}: upgrade dynowrap.")
    if version < 1:
        raise ValueError(f"its format version is {version}.")
    members = {name: _open(archive, name) for name in _ARRAYS}
    _check_shapes(members)  # Before any data is read.
    return {name: _data(member).astype(_TYPES[_ARRAYS[name][0]]) for name, member in members.items()}


def _open(archive: zipfile.ZipFile, name: str) -> _Member:
    if f"{name}.npy" not in archive.namelist():
        raise ValueError(f"the array `{name}` is missing.")
    entry = archive.getinfo(f"{name}.npy")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"the array `{name}` is not packed as NumPy packs.")
    stream = archive.open(entry)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError(f"the array `{name}` has an unknown header.")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    kind, wanted = _ARRAYS[name]
    if dtype.kind != kind or len(shape) != len(wanted) or not dtype.itemsize:
        raise ValueError(f"the array `{name}` has the type {dtype} and the shape {shape}.")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != entry.file_size - stream.tell():
        raise ValueError(f"the array `{name}` does not have the size of its shape {shape}.")
    return _Member(stream, shape, fortran_order, dtype)


def _data(member: _Member) -> Any:
    values = np.frombuffer(member.stream.read(), member.dtype)
    if member.dtype.kind == "U" and (values.view(member.dtype.byteorder + "u4") > 0x10FFFF).any():
        raise ValueError("a text holds something that is not a character.")
    return values.reshape(member.shape, order="F" if member.fortran_order else "C")


def _check_shapes(members: dict[str, _Member]) -> None:
    sizes: dict[str | int, int] = {2: 2}
    for name, member in members.items():
        if any(sizes.setdefault(word, size) != size for word, size in zip(_ARRAYS[name][1], member.shape, strict=True)):
            raise ValueError(f"the shape {member.shape} of the array `{name}` does not match the others.")
    if sizes["points"] != sizes["intervals"] + 1 or min(sizes["intervals"], sizes["n"], sizes["knots"] - 1) < 1:
        raise ValueError("its grid, states and controls do not match.")


def _attributes(arrays: dict[str, Any]) -> dict[str, Any]:
    degree = arrays["control_degree"]
    width = arrays["control_coefficients"].shape[1]
    if ((degree < 0) | (degree > limits.MAX_DEGREE)).any() or (degree + 1).sum() != width:
        raise ValueError("the degrees of its controls do not match their coefficients.")
    for name in ("t", "knot_t"):
        if not np.isfinite(arrays[name]).all() or (arrays[name][1:] < arrays[name][:-1]).any():
            raise ValueError(f"the times in `{name}` are not finite and in order.")
    states, controls, parameters, rows = (
        tuple(arrays[f"{group}_names"].tolist()) for group in ("state", "control", "parameter", "path")
    )
    details = Details(
        Legend(
            states, controls, parameters, tuple(degree.tolist()), arrays["control_bounds"], bool(arrays["discrete"])
        ),
        arrays["control_coefficients"],
        Trajectory(arrays["knot_t"], arrays["knot_x"], arrays["knot_slope"]),
        Paths(rows, arrays["path_t"], arrays["path_values"], arrays["path_limits"]),
    )
    return {
        **{name: arrays[name].item() for name in ("message", "method", "compiled", "cost", "violation", "iterations")},
        **{name: np.ascontiguousarray(arrays[name]) for name in "txup"},
        "status": Status(int(arrays["status"])),
        "details": details,
    }
