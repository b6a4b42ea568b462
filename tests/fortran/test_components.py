"""Builds each `check_*.f90` with the modules that it uses, and runs it.

The sources are compiled here, unoptimised and with run-time checks, so the kind of install does not matter.
"""

import re
import subprocess
from pathlib import Path

import pytest

HERE = Path(__file__).parent
CORE = HERE.parents[1] / "fortran"
FLAGS = ["-O0", "-g", "-std=f2018", "-fcheck=all,no-array-temps", "-frecursive", "-finit-real=nan"]
INSTRUCTION_SETS = ["plain", "avx2", "avx512"]

# The dispatcher names every build of each kernel. Here they differ in their sizes, but all use plain instructions.
KERNELS = [
    ("sweep.F90", "scalar", "-DKERNEL_LANES=1"),
    *(("sweep.F90", name, "-DKERNEL_LANES=16") for name in INSTRUCTION_SETS),
    *(("riccati.F90", name, "-ULEADING") for name in INSTRUCTION_SETS),
    *(("riccati.F90", name + "_small", "-DLEADING=8") for name in INSTRUCTION_SETS),
]


class Builder:
    def __init__(self, folder):
        self.folder = folder
        self.objects = {}
        self.sources = {
            name: path
            for path in [*CORE.rglob("*.f90"), *HERE.glob("*.f90")]
            for name in re.findall(r"^module (\w+)", path.read_text(), re.MULTILINE)
        }

    def run(self, *command):
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def compile(self, source, variant="", flags=FLAGS):
        """The object files of a source and of all that it needs."""
        target = f"{source.parent.name}_{source.stem}{variant}.o"
        if target not in self.objects:
            used = re.findall(r"^ *use (\w+)", source.read_text(), re.MULTILINE)
            needed = {target}.union(*(self.compile(self.sources[name]) for name in used))
            self.run("gfortran", *flags, "-c", source, "-o", target)
            self.objects[target] = needed | (self.kernels() if source.name == "dispatch.f90" else set())
        return self.objects[target]

    def kernels(self):
        objects = self.compile(CORE / "kernels/processor.c", flags=[])
        for name, variant, flag in KERNELS:
            flags = [*FLAGS, flag, f'-DKERNEL_VARIANT="{variant}"']
            objects = objects | self.compile(CORE / "kernels" / name, variant, flags)
        return objects


@pytest.fixture(scope="session")
def builder(tmp_path_factory):
    return Builder(tmp_path_factory.mktemp("fortran"))


@pytest.mark.parametrize("source", sorted(HERE.glob("check_*.f90")), ids=lambda path: path.stem)
def test_component(builder, source):
    builder.run("gfortran", *sorted(builder.compile(source)), "-llapack", "-o", source.stem)
    assert re.fullmatch(r"(ok: .*\n)+", builder.run(builder.folder / source.stem))
