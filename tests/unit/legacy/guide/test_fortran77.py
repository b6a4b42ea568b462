"""Fixed-form programs, built with `dynowrap build` and `dynowrap config`."""

import shlex
import subprocess
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from guide_problems import TIGHT, pendulum, run
from numpy.testing import assert_allclose

from dynowrap._cli import main

HERE = Path(__file__).parent
SOURCES = [str(HERE / name) for name in ("amain.f", "process.f", "cost.f")]
EXAMPLE = HERE.parents[3] / "examples" / "minimum_time.f"


def output_of(program, text=""):
    return subprocess.run([program], input=text, capture_output=True, text=True, check=True, cwd=program.parent).stdout


@pytest.fixture(scope="module")
def swing(tmp_path_factory):
    program = tmp_path_factory.mktemp("with space") / "swing"
    assert main(["build", *SOURCES, "-o", str(program)]) == 0

    def call(ifail=0, info=None, room=(8000, 300, 40)):
        options = {3: -1, 7: 7, **(info or {})}
        numbers = [ifail, *room, *(options.get(i, 0) for i in range(1, 17)), *TIGHT, 0, 0]
        found = defaultdict(list, text="", folder=program.parent)
        for line in output_of(program, " ".join(map(str, numbers))).splitlines():
            if line.startswith("="):
                name, *values = line[1:].split()
                found[name].append(np.array(values, dtype=float))
            else:
                found["text"] += line + "\n"
        return found

    return call


@pytest.mark.parametrize("info", [{}, {14: 1, 15: 1}, {10: 2, 13: 1}, {16: -6}], ids=str)
def test_fortran_and_python_give_the_same_numbers(swing, info):
    fortran, python = swing(info=info), run(pendulum(), info, rw=TIGHT, compile=False)
    assert fortran["ifail"] == [0] and python.success and fortran["text"] == ""
    assert_allclose(fortran["unknowns"][0], [*python.t, *python.u.T.flat, *python.p], atol=1e-6)
    assert_allclose(fortran["J"][0], python.J, atol=1e-9)
    assert fortran["dirty"] == [0]


def test_trawri_needs_only_the_workspace(swing):
    found = swing()
    t, u, _ = np.split(found["unknowns"][0], [4, 12])
    first, *_, last = found["line"]
    assert_allclose([first[0], *first[6:]], [0, *u[:2]])
    assert_allclose(last[[0, 1, 5]], [t.sum(), 0.2, found["J"][0][2]], atol=1e-8)


def test_supplied_derivatives_ask_for_none(swing):
    supplied, by_hand = swing(info={16: 1}), swing()
    assert supplied["derivatives"] == [0] != by_hand["derivatives"]
    assert_allclose(supplied["J"], by_hand["J"], atol=1e-8)


def test_the_sizes_returned_are_exactly_enough(swing):
    needed = swing(-3, room=(0, 0, 0))["sizes"][0].astype(int)
    sizes = run(pendulum(), ifail=-3)
    assert needed.tolist() == [sizes.nrw, sizes.niw, sizes.nlw]
    found = swing(room=needed)
    assert found["ifail"] == [0] and found["beyond"][0].tolist() == [-7, -7]
    refused = swing(room=needed - [1, 0, 1])
    assert refused["ifail"] == [16] and not refused["line"]
    for words in (f"nrw must be at least {needed[0]}", f"nlw must be at least {needed[2]}", "holds no result"):
        assert words in refused["text"]


def test_checks_errors_and_the_output_unit(swing):
    assert "agree" in swing(-2, {3: 1})["text"]
    refused = swing(info={7: 9})
    assert refused["ifail"] == [14] and "info(7)" in refused["text"]
    found = swing(-1, {3: 2, 4: 11})
    assert found["text"] == "" and not found["line"]
    assert "=line" in (found["folder"] / "fort.11").read_text()


def test_the_example_links_with_the_flags_from_config(tmp_path, capsys):
    assert main(["config", "--libs"]) == 0
    subprocess.run(["gfortran", EXAMPLE, "-o", tmp_path / "prog", *shlex.split(capsys.readouterr().out)], check=True)
    lines = output_of(tmp_path / "prog").splitlines()
    assert lines[0].startswith("DYNO") and lines[-1] == "Minimum time:  2.3933"


@pytest.mark.parametrize(
    ("arguments", "compiler", "status", "words"),
    [
        (["nowhere.f"], "", 2, "no file 'nowhere.f'"),
        ([*SOURCES, "-o", "bad.f"], "", 2, "is a source file"),
        ([*SOURCES, "-o", "no/folder"], "", 2, "cannot write"),
        (SOURCES, "no-such-compiler", 2, "Install gfortran"),
        (["bad.f"], "", 1, "bad.f:1"),
        (SOURCES[:2], "", 1, "calls costi and costni"),
    ],
)
def test_a_build_that_fails_says_why(arguments, compiler, status, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FC", compiler)
    Path("bad.f").write_text("      NONSENSE\n      END\n")
    assert main(["build", *arguments]) == status
    assert words in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["bad.f"]
