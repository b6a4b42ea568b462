"""What importing dynowrap adds to the import of NumPy."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import dynowrap
from dynowrap import _core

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
    with tempfile.TemporaryDirectory() as folder:  # A copy, because an editable install looks for changes on import.
        package = shutil.copytree(Path(dynowrap.__file__).parent, Path(folder, "dynowrap"))
        shutil.copy(_core.__file__, package)
        compileall.compile_dir(package, quiet=1)
        env = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(Path(np.__file__).parents[1])])}
        command = [sys.executable, "-S", "-c", PROGRAM]
        runs = [subprocess.check_output(command, text=True, env=env).split() for _ in range(15)]
    numpy, bare, ready = [min(map(float, column)) for column in zip(*runs, strict=True)]
    print(f"NumPy {1e3 * numpy:.0f} ms; dynowrap adds {bare / numpy:.2f} of that, "
          f"or {ready / numpy:.2f} with Problem and solve loaded")
