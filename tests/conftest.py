import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from dynowrap._solver.runner import Runner

os.environ["MPLBACKEND"] = "Agg"

# Every run draws the same examples, and a busy machine fails no test.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")

ENGINES = ["multiple-shooting", "dyno"]
BY_NAME = ["faults", "features", "reference", "unit"]


def pytest_configure(config):
    config.addinivalue_line("markers", 'auto: a test of method="auto" itself')


@pytest.fixture(autouse=True)
def engines_by_name(request, monkeypatch):
    """Under "auto" the second engine would hide a failure of the first."""
    named = any(request.path.is_relative_to(Path(__file__).parent / folder) for folder in BY_NAME)
    if not named or request.node.get_closest_marker("auto"):
        return
    build = Runner.__init__

    def refuse_auto(self, problem, settings):
        if settings.method == "auto":
            pytest.fail('Name the engine, or mark the test `auto` if it is about "auto" itself.')
        build(self, problem, settings)

    monkeypatch.setattr(Runner, "__init__", refuse_auto)


@pytest.fixture(params=ENGINES)
def method(request):
    return request.param


@pytest.fixture(params=[*ENGINES, "callbacks"])
def options(request):
    """Both engines, and the one that takes callbacks without tracing."""
    return {"method": "dyno", "compile": False} if request.param == "callbacks" else {"method": request.param}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
