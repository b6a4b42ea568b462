"""`dynowrap build` and `dynowrap config`: Fortran 77 programs that call the legacy codes."""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from dynowrap._cli.linking import link_flags

_ROUTINES = "DYNO, DVODE, DDASSL, SLSQP, SEEK, TPSEEK or PRSEEK"
_FLAGS = ["-O2", "-std=legacy"]
_COMPILER_FAILED, _BAD_USAGE = 1, 2


class _UsageError(Exception):
    pass


def register(subparsers: Any) -> None:
    build = subparsers.add_parser(
        "build",
        help="compile and link a Fortran 77 program that calls the legacy codes",
        description=f"Compile and link a program that calls {_ROUTINES}. It may call LAPACK and BLAS too.",
        epilog=f"The compiler is $FC or gfortran. It gets {' '.join(_FLAGS)}, then $FFLAGS and $LDFLAGS.",
    )
    build.add_argument("sources", nargs="+", type=Path, metavar="FILE", help="Fortran sources, objects or libraries")
    build.add_argument("-o", "--output", type=Path, default=Path("a.out"), help="the program to write (default: a.out)")
    build.add_argument("-v", "--verbose", action="store_true", help="print the compiler's command line")
    build.set_defaults(run=lambda arguments: _explained(_build, arguments))
    config = subparsers.add_parser(
        "config",
        help="print the flags that link the legacy codes",
        description="Print the flags for your own makefile. They go after the object files.",
    )
    config.add_argument("--libs", action="store_true", required=True, help="the linker's flags")
    config.set_defaults(run=lambda arguments: _explained(_config, arguments))


def _explained(command: Any, arguments: argparse.Namespace) -> int:
    try:
        return command(arguments)
    except (_UsageError, OSError) as error:
        print(f"dynowrap: {error}", file=sys.stderr)
        return _BAD_USAGE


def _config(arguments: argparse.Namespace) -> int:
    print(shlex.join(link_flags()))
    return 0


def _words(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise _UsageError(f"cannot read ${variable}: {error}.") from None


def _compiler() -> list[str]:
    compiler = _words("FC") or ["gfortran"]
    if not shutil.which(compiler[0]):
        raise _UsageError(
            f"the Fortran compiler {compiler[0]!r} was not found. Install gfortran (on Debian and Ubuntu: "
            "apt-get install gfortran), or set FC to its path."
        )
    return compiler


def _check_files(sources: list[Path], output: Path) -> None:
    for source in sources:
        if not source.is_file():
            raise _UsageError(f"there is no file {str(source)!r}.")
    overwrites_source = output.exists() and any(output.samefile(source) for source in sources)
    if overwrites_source or output.suffix.lower() in (".f", ".for", ".f77", ".f90"):
        raise _UsageError(f"-o names the program to write, but {str(output)!r} is a source file.")
    if output.is_dir() or not output.parent.is_dir():
        raise _UsageError(f"cannot write the program {str(output)!r}: name a file in a folder that exists.")


def _source_words(source: Path) -> list[str]:
    # Absolute, so that no name passes for an option; gfortran does not know the suffix .f77.
    path = str(source.absolute())
    return ["-x", "f77", path, "-x", "none"] if source.suffix.lower() == ".f77" else [path]


def _build(arguments: argparse.Namespace) -> int:
    _check_files(arguments.sources, arguments.output)
    sources = [word for source in arguments.sources for word in _source_words(source)]
    with tempfile.TemporaryDirectory() as modules:
        command = [*_compiler(), *_FLAGS, *_words("FFLAGS"), *sources, "-o", str(arguments.output)]
        command += [*_words("LDFLAGS"), *link_flags()]
        if not any(word.startswith("-J") for word in command):
            command.append(f"-J{modules}")
        if arguments.verbose:
            print(shlex.join(command), flush=True)
        run = subprocess.run(command, stderr=subprocess.PIPE, text=True, errors="replace", check=False)
    sys.stderr.write(run.stderr)
    if run.returncode == 0:
        return 0
    missing = sorted(set(re.findall(r"undefined \w+\W+(?:to\W+)?(process|costi|costni)_\b", run.stderr)))
    advice = f" DYNO calls {' and '.join(missing)}, which no file defines; an empty subroutine will do for a cost."
    print(f"dynowrap: the build failed.{advice if missing else ''}", file=sys.stderr)
    return _COMPILER_FAILED
