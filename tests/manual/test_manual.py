"""Every Python block of the README and of docs/, and every example, runs as printed."""

import re
import runpy
import sys
import textwrap
from pathlib import Path

import pytest

import dynowrap as dw

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


def name(path):
    return path.name


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=name)
def test_page_runs_and_fails_no_solve_that_it_does_not_mention(page, recwarn):
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        lines_before = "\n" * text.count("\n", 0, block.start(1))  # So that a traceback points into the page.
        exec(compile(lines_before + textwrap.dedent(block[1]), str(page), "exec"), namespace)
    assert "SolveWarning" in text or not [w.message for w in recwarn if w.category is dw.SolveWarning]


@pytest.mark.filterwarnings("error::dynowrap.SolveWarning")
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=name)
def test_example_runs_and_shows_something(script, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or list(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs/interface.md").read_text()
    assert [public for public in dw.__all__ + dw.legacy.__all__ if not re.search(rf"[`.]{public}\b", page)] == []
