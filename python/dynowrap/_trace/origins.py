"""Tells the user's code from that of libraries."""

import os
import sys
from collections.abc import Iterator
from types import CodeType, FrameType

_LIBRARIES = ("numpy", "scipy", "dynowrap", "pandas", "matplotlib")
_CALLER = "dynowrap._trace.function"
_STANDARD_FOLDER = os.path.dirname(os.__file__)


def is_library(module: str | None) -> bool:
    """Whether a module's code is left as it is."""
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names:  # A user's module may have taken such a name.
        file = getattr(sys.modules.get(package), "__file__", None)
        return file is None or file.startswith(_STANDARD_FOLDER)
    return package in _LIBRARIES


def might_catch(frame: FrameType | None) -> bool:
    """Whether `frame` is the user's, and it or a caller within the traced function has a `try`."""
    if frame is None or is_library(frame.f_globals.get("__name__")):
        return False
    while frame and (module := frame.f_globals.get("__name__")) != _CALLER:
        if frame.f_code.co_exceptiontable and not is_library(module):
            return True
        frame = frame.f_back
    return False


def global_names(code: CodeType) -> Iterator[str]:
    """At least all the global names that `code` and the functions inside it use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from global_names(constant)
