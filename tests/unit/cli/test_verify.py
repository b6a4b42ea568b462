"""`dynowrap verify`. The tests of each publication run its examples; here only the quickest is run."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from dynowrap._cli import main
from dynowrap._cli.verify import PUBLICATIONS
from dynowrap.legacy._examples.check import Check, Publication

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize(
    ("computed", "entry", "passed"),
    [
        (1.05, dict(reference=1, tolerance=0.1), True),
        (1.2, dict(reference=1, tolerance=0.1), False),
        (np.nan, dict(upper=1), False),
        (1, dict(reference=1, published=2, published_tolerance=0.5), False),
        (1, dict(reference=1, published=2, misprint="a slip"), True),
        ([1, 2], dict(published=[1, 2.5], tolerance=[0, 1]), True),
        ([1, 2], dict(reference=[1, 2, 3]), False),
        (0.5, dict(lower=0, upper=1), True),
        (-0.5, dict(lower=0, upper=1), False),
    ],
)
def test_comparisons(computed, entry, passed):
    assert Check("example", "quantity", np.atleast_1d(computed), **entry).passed == passed


def test_a_misprint_alone_checks_nothing():
    with pytest.raises(ValueError, match="nothing to compare"):
        Check("example", "quantity", np.ones(1), published=1, misprint="a slip")


def test_published_stands_beside_computed(capsys):
    assert main(["verify", "bryson"]) == 0
    text = capsys.readouterr().out
    assert "Bryson" in text and "0.3157 " in text and "0.31568" in text and "all passed" in text


def replace_checks(monkeypatch, name, checks):
    monkeypatch.setattr(import_module(f"dynowrap.legacy._examples.{name}"), "checks", checks)


@pytest.mark.parametrize("fault", ["wrong", "left out", "exception"])
def test_any_fault_gives_status_one(fault, monkeypatch, capsys):
    *right, last = import_module("dynowrap.legacy._examples.bryson").checks()

    def checks():
        yield from right
        if fault == "wrong":
            yield Publication("bryson").check(last.example, last.quantity, last.computed + 1)
        if fault == "exception":
            raise RuntimeError("broken")

    replace_checks(monkeypatch, "bryson", checks)
    assert main(["verify", "bryson"]) == 1
    assert capsys.readouterr().out.count("MISMATCH") == 1


def test_the_page_in_the_docs_lists_the_same_checks(monkeypatch, capsys):
    def named_rows(text):
        return sorted(line.split(" | ")[:4] for line in text.splitlines() if line[:2] == "| " and line[2] != " ")

    assert {path.stem for path in (ROOT / "vendor" / "published").iterdir()} == set(PUBLICATIONS)
    for name in PUBLICATIONS:
        replace_checks(monkeypatch, name, list)
    main(["verify", "--markdown"])
    page = (ROOT / "docs" / "legacy" / "verification.md").read_text(encoding="utf-8")
    assert named_rows(page) == named_rows(capsys.readouterr().out), "Run `dynowrap verify --markdown` again."
    assert "MISMATCH" not in page and "known misprint [1]" in page
