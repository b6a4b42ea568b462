"""Write python/dynowrap/_core.pyi, the types of the extension, from the shims."""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any

from numpy.f2py import crackfortran
from signatures import module_of

ROOT = Path(__file__).resolve().parents[1]
STUB = ROOT / "python/dynowrap/_core.pyi"
HEADER = """# Written by `make stub` from fortran/bindings/python/*_shims.f90.

from typing import SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

"""
LINE_LENGTH = 120
Declaration = dict[str, Any]


def routines() -> list[Declaration]:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        joined = Path(folder, "_core.pyf")
        joined.write_text(module_of(sorted(ROOT.glob("fortran/bindings/python/*_shims.f90"))))
        (module,) = crackfortran.crackfortran([str(joined)])
    return sorted(module["body"][0]["body"], key=lambda routine: routine["name"])


def element(variable: Declaration) -> tuple[str, str]:
    """The type of one element, as a Python scalar and in an array."""
    size = variable.get("kindselector", {}).get("*") or variable.get("kindselector", {}).get("kind")
    if variable["typespec"] == "double precision" or (variable["typespec"], size) == ("real", "8"):
        return "float", "np.float64"
    if variable["typespec"] in ("integer", "logical"):
        return "int", f"np.int{8 * int(size or 4)}"
    if variable["typespec"] == "character":
        return "bytes", "np.bytes_"
    raise ValueError(f"f2py would not pass this as double precision: {variable}")


def annotation(variable: Declaration, converted: bool) -> str:
    scalar, in_array = element(variable)
    if "dimension" not in variable:
        return "SupportsIndex" if converted and scalar == "int" else scalar
    return "ArrayLike" if converted else f"NDArray[{in_array}]"


def signature(routine: Declaration) -> str:
    required, optional, switches, results = [], [], [], []
    if routine["block"] == "function":
        results.append(annotation(routine["vars"][routine.get("result", routine["name"])], False))
    for name in routine["args"]:
        variable = routine["vars"][name]
        intent, attributes = set(variable.get("intent", ["in"])), variable.get("attrspec", [])
        if "out" in intent:
            results.append(annotation(variable, False))
        if "hide" in intent or ("out" in intent and not intent & {"in", "inout", "inplace"}):
            continue
        if intent & {"copy", "overwrite"}:
            switches.append(f"overwrite_{name}: int = ...")
        parameter = f"{name}: {annotation(variable, 'inout' not in intent)}"
        if "required" not in attributes and ("=" in variable or "optional" in attributes):
            optional.append(f"{parameter} = ...")
        else:
            required.append(parameter)
    parameters = required + optional + switches
    result = "None" if not results else results[0] if len(results) == 1 else f"tuple[{', '.join(results)}]"
    line = f"def {routine['name']}({', '.join(parameters)}) -> {result}: ...\n"
    if len(line) <= LINE_LENGTH:
        return line
    if len(result) > LINE_LENGTH - 10:
        result = f"tuple[\n{indented(results)}]"
    return f"def {routine['name']}(\n{indented(parameters)}) -> {result}: ...\n"


def indented(items: list[str]) -> str:
    return "".join(f"    {item},\n" for item in items)


def stub() -> str:
    return HEADER + "".join(map(signature, routines()))


if __name__ == "__main__":
    STUB.write_text(stub())
