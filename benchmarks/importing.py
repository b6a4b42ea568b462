"""What importing dynowrap adds to the import of NumPy."""

import os
import subprocess
import sys
import tempfile

PROGRAM = """
from time import perf_counter as now
start = now()
import numpy
with_numpy = now()
import dynowrap
with_package = now()
dynowrap.Problem, dynowrap.solve
print(with_numpy - start, with_package - with_numpy, now() - with_numpy)
"""


def main():
    with tempfile.TemporaryDirectory() as cache:  # With compiled modules, as after an ordinary install.
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        runs = [subprocess.check_output([sys.executable, "-c", PROGRAM], text=True, env=env).split() for _ in range(15)]
    numpy, package, ready = [min(map(float, column)) for column in zip(*runs, strict=True)]
    print(f"NumPy {1e3 * numpy:.0f} ms; dynowrap adds {package / numpy:.2f} of that, "
          f"or {ready / numpy:.2f} with Problem and solve loaded")
