"""The f2py signatures of the extension, read from the shims so that the two cannot disagree.

Every `bind(c)` subroutine of a `*_shims.f90` file is exported. An integer that is a whole dimension of an input array
is taken from that array. A routine that takes an `observer` may run for long, so it releases the GIL. A comment line
that starts with `!f2py` goes into the signature as it is, and a declaration there replaces the one derived.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

_TYPES = {
    "real(c_double)": "double precision",
    "integer(c_int)": "integer",
    "integer(c_int64_t)": "integer*8",
    "logical(c_bool)": "logical*1",
}
_ROUTINE = re.compile(r"subroutine (\w+)\(([\w, ]*)\) +bind\(c\)\n(.*?)end subroutine \1$", re.DOTALL | re.MULTILINE)
_DECLARATION = re.compile(r"^ *(\w+\(\w+\)),.*intent\((\w+)\).*:: (.*)$", re.MULTILINE)
_ENTITY = re.compile(r"(\w+)(?:\(((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\))?")  # A name and its shape.


def _extent(dimension: str) -> str:
    first, _, last = dimension.strip().rpartition(":")
    return re.sub(r"\((\d+)\)", lambda index: f"[{int(index[1]) - 1}]", last) + " + 1" * (first == "0")


def _signature(name: str, arguments: list[str], body: str) -> Iterator[str]:
    directives = re.findall(r"!f2py (.*)", body)
    given = {entity for line in directives for entity, _ in _ENTITY.findall(line.partition("::")[2])}
    declared = {
        entity: (_TYPES[kind], intent, [_extent(dimension) for dimension in shape.split(",")] if shape else [])
        for kind, intent, entities in _DECLARATION.findall(body)
        for entity, shape in _ENTITY.findall(entities)
        if entity not in given
    }
    measured: dict[str, tuple[str, int]] = {}
    for argument in filter(declared.__contains__, arguments):
        _, intent, shape = declared[argument]
        for axis, extent in enumerate(shape if intent != "out" else []):
            if extent in declared:
                measured.setdefault(extent, (argument, axis))
    yield from (f"subroutine {name}({', '.join(arguments)})", f"intent(c) {name}", *directives)
    if "observer" in arguments:
        yield "threadsafe"
    for argument, (kind, intent, shape) in declared.items():
        if argument in measured:
            array, axis = measured[argument]
            yield f"{kind}, intent(hide), depend({array}) :: {argument} = shape({array}, {axis})"
            continue
        needs = [n for n in arguments if n in re.findall(r"\w+", " ".join(shape))]
        needs = [n for n in needs if measured.get(n, ("",))[0] != argument]
        depend = f", depend({', '.join(needs)})" if needs else ""
        yield f"{kind}, intent({intent}){depend} :: {argument}" + (f"({', '.join(shape)})" if shape else "")
    yield "end subroutine"


def module_of(shims: Iterable[Path]) -> str:
    """The text of `_core.pyf`."""
    source = "\n".join(path.read_text() for path in shims)
    source = re.sub(r" *&\n *", " ", re.sub(r" *!(?!f2py).*", "", source))
    routines = [(name, re.findall(r"\w+", arguments), body) for name, arguments, body in _ROUTINE.findall(source)]
    lines = [line for routine in routines for line in _signature(*routine)]
    return "\n".join(["python module _core", "interface", *lines, "end interface", "end python module _core", ""])
