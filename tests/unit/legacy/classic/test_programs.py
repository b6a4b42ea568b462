"""Fortran 77 programs that call DVODE, DDASSL, SLSQP and the deck readers, built with the `dynowrap` command."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

from dynowrap._cli import main

PROGRAMS = Path(__file__).parent / "programs"
DECKS = Path(__file__).parents[4] / "examples" / "decks"


def built(folder, *sources):
    assert main(["build", *map(str, sources), "-o", str(folder / "program")]) == 0
    return folder / "program"


def written(folder, *statements):
    (folder / "main.f").write_text("".join(f"      {statement}\n" for statement in statements))
    return folder / "main.f"


def run(program, deck="", **environment):
    return subprocess.run([program], input=deck, capture_output=True, text=True, env=environment)


def figures(text):
    """Messages, which the originals print too, are left out."""
    return [(label, float(value)) for label, value in re.findall(r"(?m)^(\w+) +(\S+)$", text)]


@pytest.mark.parametrize("name", ["dvode", "ddassl", "slsqp"])
def test_a_program_prints_what_the_original_printed(name, tmp_path):
    expected = figures((PROGRAMS / f"{name}.out").read_text())
    assert len(expected) > 20
    printed = figures(run(built(tmp_path, PROGRAMS / f"{name}.f")).stdout)
    assert printed == [(label, pytest.approx(value, rel=1e-5)) for label, value in expected]


@pytest.mark.parametrize("name", ["dvode_options", "ddassl_options", "slsqp_options", "neighbours"])
def test_a_program_finds_its_closed_forms_and_codes_under_traps(name, tmp_path, monkeypatch):
    monkeypatch.setenv("FFLAGS", "-w -ffpe-trap=invalid,zero,overflow")
    ending = run(built(tmp_path, PROGRAMS / f"{name}.f", PROGRAMS / "report.f"))
    assert ending.returncode == 0, ending.stderr
    lines = [line[1:].split() for line in ending.stdout.splitlines() if line.startswith("=")]
    assert [line for line in lines if not abs(float(line[2]) - float(line[3])) <= float(line[4])] == []
    assert lines[-1][0] == "end"
    assert ("the program stops" in ending.stdout) == name.startswith("d")


def test_the_flags_from_config_need_no_routines_of_dyno(tmp_path, capsys):
    assert main(["config", "--libs"]) == 0
    flags = shlex.split(capsys.readouterr().out)
    command = ["gfortran", "-Wl,--no-as-needed", PROGRAMS / "slsqp.f", "-o", tmp_path / "program", *flags]
    subprocess.run(command, check=True)
    assert ("prod_mode", 0) in figures(run(tmp_path / "program").stdout)


def test_the_example_conserves_its_mass(tmp_path):
    *_, last = run(built(tmp_path, DECKS.parent / "robertson.f")).stdout.splitlines()
    assert [float(word) for word in last.split()] == pytest.approx([4e5, 4.9383e-3, 1.985e-8, 0.99506, 1], rel=1e-3)


def test_threads_keep_their_own_problems(tmp_path, monkeypatch):
    monkeypatch.setenv("FFLAGS", "-fopenmp")
    ending = run(built(tmp_path, PROGRAMS / "threads.f"), OMP_NUM_THREADS="4")
    assert [float(error) for error in ending.stdout.split()] == pytest.approx([0] * 8, abs=1e-6)


@pytest.mark.parametrize("deck", ["rosenbrock.seek", "linear.tpseek", "first_order.prseek"])
def test_a_program_of_three_lines_runs_a_deck(deck, tmp_path, capsys):
    routine = deck.partition(".")[2]
    source = written(tmp_path, "PROGRAM MAIN", f"CALL {routine}", "END")
    ending = run(built(tmp_path, source), (DECKS / deck).read_text())
    assert main([routine, str(DECKS / deck)]) == ending.returncode == 0
    assert ending.stdout == capsys.readouterr().out


def test_a_deck_shares_input_and_output_with_the_program(tmp_path):
    source = written(tmp_path, "READ *, K", "PRINT *, K", "CALL SEEK", "PRINT *, K + 1", "END")
    program, deck = built(tmp_path, source), (DECKS / "rosenbrock.seek").read_text()
    first, *report, last = run(program, "7\n" + deck.rstrip()).stdout.splitlines()
    assert (int(first), int(last)) == (7, 8) and "cycles" in report[1]
    bad = run(program, "7\nnonsense\n")
    assert (bad.returncode, bad.stdout.split()) == (2, ["7"]) and "line 1" in bad.stderr
    lost = run(program, "7\n" + deck, DYNOWRAP=str(tmp_path / "nowhere"))
    assert lost.returncode == 127 and "Set DYNOWRAP" in lost.stderr
