"""The decks and their commands."""

import json
import random
import re
from pathlib import Path

import pytest

from dynowrap._base.watch import Watch
from dynowrap._cli import main
from dynowrap.legacy._examples.check import Publication
from dynowrap.legacy._seek.cards import MAX_BYTES
from dynowrap.legacy._seek.decks import read_deck, run_deck
from dynowrap.legacy._seek.source import DeckError

DECKS = sorted((Path(__file__).parents[4] / "examples" / "decks").iterdir())
DATA = Publication("unruh")
EXAMPLES = {re.sub(r"\W+", "_", name.lower()): name for name in DATA.examples}
EACH_DECK = pytest.mark.parametrize("path", DECKS, ids=lambda path: path.name)


@pytest.fixture
def command(tmp_path, capsys):
    def run(program, text, *options):
        (tmp_path / "deck").write_text(text)
        return main([program, str(tmp_path / "deck"), *options]), *capsys.readouterr()

    return run


def meaning(program, data):
    deck = read_deck(program, data if isinstance(data, bytes) else data.encode())
    records = [(r.code.tolist(), r.constants.tolist(), r.outputs.tolist()) for r in deck.records]
    layout = deck.layout and (deck.layout.inputs.tolist(), *deck.layout[2:])
    return deck.start.tolist(), deck.estimate, records, layout, deck.stride


@EACH_DECK
def test_the_thesis_example(path, command):
    program = path.suffix[1:]
    status, out, _ = command(program, path.read_text(), "--json")
    result, example = json.loads(out), EXAMPLES[f"{program}_{path.stem}"]
    assert (status, result["success"]) == (0, True)
    assert DATA.check(example, "x" if program == "seek" else "unknowns", result["x"]).passed
    if "counts" in DATA.examples[example]:
        assert DATA.check(example, "counts", [result["nfev"], result["njev"], result["nhev"]]).passed


def by_line(change):
    return lambda text: "".join(change(k, line) + "\n" for k, line in enumerate(text.splitlines(), 1))


STYLES = {
    "lower case": str.lower,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n  \n") + "\n\t\n",
    "no last newline": str.rstrip,
    "comments": lambda text: ("! Unruh, café\n# 1970\n" + text).encode("cp1252"),
    "single blanks": by_line(lambda k, line: " ".join(line.split())),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "commas": by_line(lambda k, line: line if "(" in line else ", ".join(line.split())),
    "spaced out": by_line(lambda k, line: re.sub(r"(\*\*|[+*/()])", r"  \1 ", line)),
    "joined cards": lambda text: re.sub(r"(?m)^     C(.*)\n", r"\1", text),
    "full cards": by_line(lambda k, line: line.ljust(80)),
    "sequence numbers": by_line(lambda k, line: line.ljust(72) + f"{10 * k:08}"[max(len(line) - 72, 0) :]),
    "named cards": by_line(lambda k, line: line.ljust(72) + f"DECK{k:04}"[max(len(line) - 72, 0) :]),
    "short numbers": by_line(lambda k, line: line.ljust(77) + f"{k:3}"),
    "numbered equations": by_line(lambda k, line: f"{line:72}{k:03}" if "(" in line else line),
}


@pytest.mark.parametrize("style", STYLES)
def test_a_style_changes_nothing(style):
    for path in DECKS:
        program, text = path.suffix[1:], path.read_text()
        assert meaning(program, STYLES[style](text)) == meaning(program, text), path.name


@pytest.mark.parametrize("numbered", [False, True])
def test_an_equation_may_break_anywhere(numbered):
    head, equation = ["    2", "  0.5  1.0"], "COS(X(1))*ARCOS(X(1))+COTAN(X(2))-1.25D-01*COSH(X(2))**2+" * 3 + "12345"
    rng = random.Random(6)
    for _ in range(150):
        cards, rest = list(head), equation
        while rest:
            width = rng.choice([66, rng.randint(1, 66)])
            piece, rest = rest[:width], rest[width:]
            cards.append(f"     {'C' if rest else ' '}{piece}")
        text = "\n".join(f"{card:72}{k:08}" if numbered else card for k, card in enumerate(cards))
        assert meaning("seek", text) == meaning("seek", "\n".join([*head, equation])), text


@pytest.mark.parametrize("length", range(68, 84))
def test_a_typed_line_is_never_cut_at_column_72(length):
    for equation in ("X(1) + 1.2345", "X(1) + 12", "X(1)**2"):
        assert meaning("seek", f"1\n0\n{equation:>{length}}") == meaning("seek", f"1\n0\n{equation}")


@pytest.mark.parametrize(
    ("cards", "start"),
    [
        ("-1.20000000D+00-1.00000000D+01            3.0", [-1.2, -10, 3]),
        ("                 0.1000000D 01", [0, 1, 0]),
        ("", [0, 0, 0]),
        ("1.5+1\n2,\n-.3e1", [15, 2, -3]),
    ],
)
def test_number_cards(cards, start):
    text = f"    3-1.00000000D+00\n{cards}\n      X(1)"
    assert meaning("seek", text)[:2] == (start, -1)


def test_a_blank_field_of_the_first_card_is_zero():
    rest = "\n0 1\n1\n1\nX(2)\nX(1)**2"
    assert meaning("prseek", "    1         1    2   20" + rest) == meaning("prseek", "1 0 1 2 20" + rest)


def test_the_table_has_every_nth_step_and_the_last(command):
    deck = "1 1 3 8 1\n0 2 0\n5\n2.*X(2)\n(X(1)-X(2))**2"  # x = t^2 - 2
    result = json.loads(command("tpseek", deck, "--json")[1])
    assert result["t"] == [0, 0.75, 1.5, 2]
    assert [x for (x,) in result["response"]] == pytest.approx([t**2 - 2 for t in result["t"]])
    status, out, _ = command("tpseek", deck)
    assert status == 0
    assert [line.split() for line in out.splitlines()[-2:]] == [["1.5", "0.25"], ["2", "2"]]


def test_no_minimum_is_status_1_and_valid_json(command):
    status, out, _ = command("seek", "1\n-1\nALOG(X(1))", "--json")
    assert (status, json.loads(out)["fun"]) == (1, None)
    assert command("seek", "1\n9\nCOSH(X(1))", "--max-iterations", "1")[0] == 1


@pytest.mark.parametrize(
    ("program", "text", "place", "cause"),
    [
        ("seek", "", (1, 1), "ends before the card with the number of variables"),
        ("seek", "2 0\n      X(1)**2\n", (2, 7), "starting point"),
        ("seek", "2 0\n1 2\n", (3, 1), "ends before the card with the function"),
        ("seek", "2 0\n1 2 3\nX(1)", (2, 5), "one entry too many"),
        ("seek", "2 0\n1,,2\nX(1)", (2, 3), "missing before this comma"),
        ("seek", "2 0\n1 nan\nX(1)", (2, 3), "not a number"),
        ("seek", "2 0\n1 1d999\nX(1)", (2, 3), "too large"),
        ("seek", "2.5 0\n1 2\nX(1)", (1, 1), "whole number"),
        ("seek", "99999999999 0\n1\nX(1)", (1, 1), "from 1 to 1,000"),
        ("seek", "1\n1\n     CX(1)+\n", (4, 1), "the rest of the function"),
        ("seek", "1\n1\n     CX(1)+\n\t  X(2)", (4, 6), "out of range"),
        ("seek", "1\n1\nX(1)\n  +X(1)", (4, 3), "C in column 6"),
        ("seek", f"{'1':72}001\n1\n{'X(1)+':>72}X(1)", (3, 73), "must end by column 72"),
        ("seek", "1\n1\n\x1b[2J", (3, 1), r"'\\x1b'"),
        ("tpseek", "2 3 1 8 1", (1, 3), "from 1 to 2"),
        ("tpseek", "2 2 1", (1, 6), "the number of steps is missing"),
        ("tpseek", "2 2 1 8 3", (1, 9), "not supported"),
        ("tpseek", "900 900 1 8 1", (1, 1), "sensitivity equations"),
        ("tpseek", "1 1 1 8 1\n1 1 0", (2, 3), "must differ"),
        ("prseek", "1 0 0 1 8", (1, 3), "free initial conditions"),
        ("prseek", "1 0 1 1 8\n0 1\n1\n1\nX(4)\nX(1)", (5, 3), r"X\(1\) to X\(3\)"),
        pytest.param("seek", "1\n" + " " * MAX_BYTES, (2, MAX_BYTES - 1), "limit of 1,000,000 bytes", id="size"),
    ],
)
def test_a_bad_deck(command, program, text, place, cause):
    status, out, err = command(program, text)
    assert (status, out) == (2, "")
    assert re.search(f"line {place[0]}, column {place[1]}: .*{cause}", err), err


@pytest.mark.timeout(60)
@pytest.mark.parametrize("filler", ["9", " ", ",", "\r", "("])
@pytest.mark.parametrize("head", ["", "1\n1\nCOS"])
def test_a_long_run_of_one_character_is_refused_without_backtracking(head, filler):
    with pytest.raises(DeckError):
        meaning("seek", head + filler * 100_000 + "?")


def test_a_missing_file(tmp_path, capsys):
    assert main(["seek", str(tmp_path / "absent")]) == 2
    assert "absent: No such file" in capsys.readouterr().err


def test_a_mutated_deck_runs_or_gets_a_located_error():
    rng, outcomes = random.Random(38), set()
    pieces = [bytes([byte]) for byte in b"()*/+-.,09CDEXY \t\n\r\0\xff!"] + [
        b"**",
        b"",
        b" " * 70,
        b"\xff\xfe",
        b"SIN(",
    ]
    for _ in range(1000):
        path = rng.choice(DECKS)
        data = bytearray(path.read_bytes())
        for _ in range(rng.randint(1, 4)):
            position = rng.randrange(len(data))
            data[position : position + rng.choice([0, 1, 1, 9])] = rng.choice(pieces)
        try:
            deck = read_deck(path.suffix[1:], bytes(data))
        except DeckError as error:
            assert 1 <= error.line <= len(data.splitlines()) + 1
            assert 1 <= error.column <= len(data) + 1
            outcomes.add("refused")
        else:
            if deck.layout is None or deck.layout.steps < 100:
                outcomes.add(run_deck(deck, Watch(), max_iterations=20).success)
    assert outcomes == {"refused", True, False}
