"""Generate the C source of the f2py module from the shims."""

import re
import subprocess
import sys
from pathlib import Path

from signatures import module_of

_SKIP_THE_RESULT = re.compile(r"if \(PyErr_Occurred\(\)\)\s+f2py_success = 0;")
_DROP_THE_RESULT = "if (PyErr_Occurred()) { Py_XDECREF(capi_buildvalue); return NULL; }\n"
_RETURN = "return capi_buildvalue;"


def without_leaks(source: str) -> str:
    """If a callback has raised, f2py builds no result and so never frees its arrays. Build it, and drop it."""
    return _SKIP_THE_RESULT.sub("", source).replace(_RETURN, _DROP_THE_RESULT + _RETURN)


def main(folder: str, *shims: str) -> None:
    joined = Path(folder, "_core.pyf")
    joined.write_text(module_of(map(Path, shims)))
    subprocess.run([sys.executable, "-m", "numpy.f2py", "--quiet", joined.name], cwd=folder, check=True)
    wrappers = Path(folder, "_coremodule.c")
    wrappers.write_text(without_leaks(wrappers.read_text()))


if __name__ == "__main__":
    main(*sys.argv[1:])
