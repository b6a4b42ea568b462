"""Memory stays flat, and sizes past the limits are refused before allocating. Each test runs in its own process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def run(scenario, folder):
    script = Path(__file__).with_name("memory_scenarios.py")
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(script.parents[1] / "support")}
    result = subprocess.run([sys.executable, script, scenario], cwd=folder, env=environment, capture_output=True)
    assert (result.returncode, result.stdout.decode()) == (0, "done\n"), result.stderr.decode()


@pytest.mark.parametrize("scenario", ["ten_thousand_solves", "past_the_limits", "past_the_memory"])
def test_scenario(scenario, tmp_path):
    run(scenario, tmp_path)
