"""Try an installed, repaired wheel outside the checkout. Run it with the Python of a clean environment."""

import re
import subprocess
import sys
import tempfile
from importlib import import_module, metadata
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
FORTRAN_LIBRARY = re.compile(r"/\S*/lib(?:gfortran|quadmath|lapack|blas|openblas)[^/\s]*")


def check_libraries() -> None:
    package = Path(import_module("dynowrap._core").__file__).parent
    loaded = set(FORTRAN_LIBRARY.findall(Path("/proc/self/maps").read_text()))
    outside = sorted(path for path in loaded if not Path(path).is_relative_to(Path(sys.prefix).resolve()))
    if outside or not loaded:
        sys.exit(f"The wheel is not self-contained; it loads {outside}.")
    notice = next(file for file in metadata.files("dynowrap") if file.name == "NOTICE.txt").read_text()
    for library in package.with_name("dynowrap.libs").iterdir():
        if library.name.split("-")[0] not in notice:
            sys.exit(f"The wheel bundles {library.name}, which vendor/notices/NOTICE.txt does not cover.")
    for name in ("py.typed", "_core.pyi", "libdyno.so", "libdyno_classic.so"):
        if not (package / name).exists():
            sys.exit(f"The wheel lacks {name}.")


def check_deck(command: Path, folder: str) -> None:
    """`CALL SEEK` must find the command of this installation, with none on the PATH."""
    Path(folder, "deck.f").write_text("      CALL SEEK\n      END\n")
    subprocess.run([command, "build", "deck.f", "-o", "deck"], cwd=folder, check=True)
    deck = (EXAMPLES / "decks" / "rosenbrock.seek").read_bytes()
    subprocess.run(["./deck"], input=deck, env={}, cwd=folder, check=True)


def main() -> None:
    check_libraries()
    command = Path(sys.executable).with_name("dynowrap")
    with tempfile.TemporaryDirectory() as folder:
        for arguments in (
            [sys.executable, EXAMPLES / "reactor.py"],
            [command, "verify"],
            [command, "build", EXAMPLES / "minimum_time.f", "-o", "program"],
            ["./program"],
            [command, "build", EXAMPLES / "robertson.f", "-o", "classic"],
            ["./classic"],
        ):
            subprocess.run(arguments, cwd=folder, check=True)
        check_deck(command, folder)
    print("The wheel is self-contained, and works.")


if __name__ == "__main__":
    main()
