"""Print the oldest NumPy and SciPy that pyproject.toml allows, as requirements for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())["project"]
print(*(line.replace(">=", "==") for line in project["dependencies"] if line.startswith(("numpy", "scipy"))))
