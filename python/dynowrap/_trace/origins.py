"""Tells the user's code from that of libraries."""

import os
import sys
from collections.abc import Iterator
from types import CodeType

_LIBRARIES = ("numpy", "scipy", "dynowrap", "pandas", "matplotlib")
_STANDARD_FOLDER = os.path.dirname(os.__file__)


def is_library(module: str | None) -> bool:
    """Whether a module's code is left as it is."""
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names:  # A user's module may have taken such a name.
        file = getattr(sys.modules.get(package), "__file__", None)
        return file is None or file.startswith(_STANDARD_FOLDER)
    return package in _LIBRARIES


def global_names(code: CodeType) -> Iterator[str]:
    """At least all the global names that `code` and the functions inside it use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from global_names(constant)
