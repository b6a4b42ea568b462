"""Who may use whom, and what may cross the binding. Each rule is also shown a planted breach."""

import re
from pathlib import Path

import pytest
from layer_rules import Layers, Tree

ROOT = Path(__file__).parents[2]

# What each package or folder may use, besides itself and the base.
PYTHON = {
    "_base": "",
    "_core": "",
    "_trace": "_core",
    "_problem": "_trace",
    "_formulation": "_core _problem _trace",
    "_results": "",
    "_io": "",
    "_engines": "_core _formulation _trace",
    "_solver": "_engines _formulation _problem _results _trace",
    "_fit": "_core _formulation _io _problem _results _trace",
    "_multistart": "_engines _fit _formulation _problem _results _solver _trace",
    "_scipy": "_core _trace",
    "legacy": "_core _engines _scipy _trace",
    "_cli": "__init__ legacy",
    "__init__": "",
    "__main__": "_cli",
}
FORTRAN = {
    "base": "",
    "kernels": "",
    "model": "kernels",
    "integrate": "kernels model",
    "optimise": "kernels model",
    "problem": "model",
    "judge": "integrate model problem",
    "methods/*": "integrate judge kernels model optimise problem",  # Each on its own: they never use each other.
    "drivers": "integrate judge methods/* model optimise problem",
    "legacy": "drivers integrate judge methods/* model optimise problem",
    "bindings/*": "drivers integrate judge kernels legacy methods/* model optimise problem",
}
LAYERS = Layers(PYTHON, FORTRAN)


@pytest.fixture(scope="module")
def tree():
    files = [*ROOT.glob("python/dynowrap/**/*.py"), *ROOT.glob("fortran/**/*.[fF]90")]
    return Tree({path.relative_to(ROOT).as_posix(): path.read_text() for path in files})


@pytest.mark.parametrize("rule", LAYERS.rules(), ids=lambda rule: rule.__name__)
def test_the_source_keeps_the_rule(tree, rule):
    assert len(tree.python) > 100 and len(tree.fortran) > 100
    breaches = [f"{file}: {what}" for file, what in rule(tree)]
    assert not breaches, "\n".join(breaches)


def test_the_benchmarks_use_the_tests_and_not_the_reverse():
    benchmarks = "|".join(path.stem for path in ROOT.glob("benchmarks/*.py"))
    imports_one = re.compile(rf"^\s*(from|import) ({benchmarks})\b", re.MULTILINE).search
    assert [path.name for path in ROOT.glob("tests/**/*.py") if imports_one(path.read_text())] == []


def python(**modules):
    """A double underscore in a keyword stands for a slash."""
    return {f"python/dynowrap/{name.replace('__', '/')}.py": text for name, text in modules.items()}


def fortran(folder, name, *used):
    uses = "".join(f"   use {other}, only: thing\n" for other in used)
    return {f"fortran/{folder}/{name}.f90": f"module {name}\n{uses}end module {name}\n"}


def shim(declaration):
    text = f"subroutine run(n, it) &\n bind(c)\n integer(c_int), intent(in) :: n\n {declaration}\nend subroutine run\n"
    return {"fortran/bindings/python/some_shims.f90": text}


ENGINE = python(_engines__a="")
PLANTED = [
    ("python_layers", ENGINE | python(_results__b="from dynowrap._engines.a import thing")),
    ("python_layers", ENGINE | python(_base__b="def f():\n    import dynowrap._engines.a")),
    ("python_layers", ENGINE | python(_results__b="if TYPE_CHECKING:\n    from .._engines import a")),
    ("python_layers", ENGINE | python(_results__b="import_module('dynowrap._engines.a')")),
    ("python_layers", python(_results__b="from dynowrap import _core")),
    ("python_layers", python(_unlisted__b="")),
    ("python_cycles", python(_fit__a="from dynowrap._fit import b", _fit__b="def f():\n    from .a import thing")),
    ("python_cycles", python(_io__a="from .x import b", _io__x__b="", _io__x__c="from ..a import thing")),
    ("loose_modules", python(_helpers="")),
    ("private_members", python(_fit__a="from dynowrap._fit.b import _thing", _fit__b="_thing = 1")),
    ("private_members", python(_fit__a="def f(result):\n    return result._signal")),
    ("private_members", python(_fit__a="def f(result):\n    result._signal = 1")),
    ("private_members", python(_fit__a="class Job(Solver):\n    def f(self):\n        return self._settings")),
    ("fortran_layers", fortran("problem", "a") | fortran("optimise/sqp", "b", "a")),
    ("fortran_layers", fortran("model", "a") | fortran("base", "b", "a")),
    ("fortran_layers", fortran("methods/dyno", "a") | fortran("methods/fit", "b", "a")),
    ("fortran_layers", fortran("unlisted", "a")),
    ("fortran_cycles", fortran("optimise/x", "a") | fortran("optimise/y", "b", "a") | fortran("optimise/x", "c", "b")),
    ("positional_arrays", shim("integer(c_int), intent(out) :: other, it(3)")),
    ("positional_arrays", shim("integer(c_int64_t), intent(in) :: it(2, 3)")),
    ("positional_arrays", shim("real(c_double), dimension(4), intent(in) :: it")),
]
HARMLESS = (
    python(_fit__a="from dynowrap._base import b\nclass A:\n    _x = 1\ndef f(a):\n    return a._x, a._replace()")
    | python(_base__b="")
    | fortran("methods/dyno", "a")
    | fortran("drivers", "b", "a", "iso_c_binding")
    | shim("real(c_double), intent(in) :: it(2, n)")
)


@pytest.mark.parametrize(("rule", "files"), PLANTED)
def test_a_planted_breach_is_caught(rule, files):
    assert rule in [broken.__name__ for broken in LAYERS.rules() if list(broken(Tree(files)))]


def test_every_rule_has_a_planted_breach_and_spares_what_is_allowed():
    assert {rule.__name__ for rule in LAYERS.rules()} == {rule for rule, _ in PLANTED}
    assert [breach for rule in LAYERS.rules() for breach in rule(Tree(HARMLESS))] == []
