import ast
import re
import subprocess
import sys
from importlib import metadata, resources
from pathlib import Path

import pytest
import write_stub

import dynowrap as dw
from dynowrap import _cli, _core

ROOT = Path(__file__).parents[2]
BINARIES = [_core.__file__, str(resources.files("dynowrap") / "libdyno.so")]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads ELF files")


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@on_linux
@pytest.mark.parametrize("binary", BINARIES, ids=lambda path: Path(path).name.split(".")[0])
def test_no_executable_stack_and_no_stop(binary):
    (stack,) = [line.split() for line in output("readelf", "-lW", binary).splitlines() if "GNU_STACK" in line]
    assert stack[6] == "RW"
    imported = output("nm", "--dynamic", "--undefined-only", binary)
    assert "_gfortran_" in imported
    assert re.findall(r"\b(_gfortran_(?:error_stop|stop|exit|abort)\w*|exit|abort)\b", imported) == []


def test_the_stub_is_current():
    assert write_stub.STUB.read_text() == write_stub.stub(), "Run `make stub`."


def test_the_stub_matches_every_export():
    stub = ast.parse((resources.files("dynowrap") / "_core.pyi").read_text())
    declared = {f.name: [a.arg for a in f.args.args] for f in stub.body if isinstance(f, ast.FunctionDef)}
    exports = {name: value for name, value in vars(_core).items() if type(value).__name__ == "fortran"}
    calls = {name: re.search(r"\((.*)\)", value.__doc__)[1] for name, value in exports.items()}
    assert declared == {name: re.findall(r"\w+", arguments) for name, arguments in calls.items()}
    assert [name for name, value in exports.items() if "array('f')" in value.__doc__] == []


def test_a_solve_imports_nothing_heavy():
    script = (
        "import sys, dynowrap as dw\n"
        "problem = dw.Problem(lambda t, x, u, p: u, [1], 1, controls=dw.Control(), running_cost=lambda t, x, u, p:"
        " x[0]**2 + u[0]**2)\n"
        "print(dw.solve(problem).success, {'scipy', 'matplotlib', 'tqdm'} & set(sys.modules))"
    )
    assert output(sys.executable, "-c", script) == "True set()\n"


def test_version():
    assert output(sys.executable, "-m", "dynowrap", "--version") == f"dynowrap {metadata.version('dynowrap')}\n"
    assert f"version: '{dw.__version__}'" in (ROOT / "meson.build").read_text()


def test_help_lists_the_commands(capsys):
    with pytest.raises(SystemExit) as ending:
        _cli.main(["--help"])
    assert ending.value.code == 0
    assert {"seek", "tpseek", "prseek", "build", "config", "verify"} <= set(capsys.readouterr().out.split())
