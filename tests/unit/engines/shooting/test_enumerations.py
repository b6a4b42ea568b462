"""The numbers that cross the binding mean the same on both sides."""

import re
from pathlib import Path

from dynowrap._engines.shooting.engine import Detail
from dynowrap._engines.shooting.functions import Place

FORTRAN = Path(__file__).parents[4] / "fortran" / "methods" / "shooting"


def declared_with(name):
    """The integer constants of the declaration that has this one."""
    source = "".join(path.read_text() for path in FORTRAN.glob("*.f90")).replace("&\n", "")
    (declaration,) = re.findall(rf"integer, parameter, public ::.*\b{name} = .*", source)
    return {name.upper(): int(value) for name, value in re.findall(r"(\w+) = (-?\d+)", declaration)}


def test_details():
    assert declared_with("rates_jump") == {detail.name: detail for detail in Detail}


def test_places():
    without_preposition = {name.partition("_")[2]: value for name, value in declared_with("on_path").items()}
    assert without_preposition == {place.name: place for place in Place}
