"""The linker's flags for Fortran 77 programs."""

import ctypes
import os
import sys
from importlib import resources
from pathlib import Path

_LIBRARIES = ("dyno", "dyno_classic")
_LAPACK_AND_BLAS = ("dgetrf_", "dscal_")  # A routine from each.


class _Origin(ctypes.Structure):
    """The `Dl_info` of `dladdr`."""

    _fields_ = (
        ("file", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("symbol", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
    )


def link_flags() -> list[str]:
    """Our libraries, then the LAPACK and BLAS that they load, so that users need no development files for those."""
    ours = [_library(name) for name in _LIBRARIES]
    borrowed = _homes(ours[-1], _LAPACK_AND_BLAS)
    flags = [f"-L{ours[0].parent}", *(f"-l{name}" for name in _LIBRARIES), *map(str, borrowed)]
    if sys.platform != "darwin":
        # Linked with DYNO, even a program that never calls it would have to define process and the costs.
        flags = ["-Wl,--push-state,--as-needed", *flags, "-Wl,--pop-state"]
    return flags + [f"-Wl,-rpath,{folder}" for folder in dict.fromkeys(path.parent for path in [*ours, *borrowed])]


def _library(name: str) -> Path:
    for entry in resources.files("dynowrap").iterdir():
        if entry.name in (f"lib{name}.so", f"lib{name}.dylib"):
            return Path(str(entry)).resolve()
    raise FileNotFoundError(f"this installation lacks the library lib{name}. Install dynowrap again.")


def _homes(library: Path, routines: tuple[str, ...]) -> list[Path]:
    """The files from which the loader gives `library` these routines. A wheel has them under names of its own."""
    loaded, homes = ctypes.CDLL(str(library)), []
    for routine in routines:
        origin = _Origin()
        if hasattr(loaded, routine) and loaded.dladdr(getattr(loaded, routine), ctypes.byref(origin)):
            homes.append(Path(os.path.normpath(os.fsdecode(origin.file))))
    return list(dict.fromkeys(homes))
