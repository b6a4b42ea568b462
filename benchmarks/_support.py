"""Importing this makes the tests' problems and their judge importable."""

import sys
from pathlib import Path

sys.path += [str(Path(__file__).parents[1] / "tests" / folder) for folder in ("support", "reference/hock_schittkowski")]
