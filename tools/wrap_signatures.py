"""Join the hand-written signature files into one f2py module and generate its C source."""

import subprocess
import sys
from pathlib import Path


def main(folder: str, *signatures: str) -> None:
    body = "\n".join(Path(name).read_text() for name in signatures)
    joined = Path(folder, "_core.pyf")
    joined.write_text(f"python module _core\ninterface\n{body}\nend interface\nend python module _core\n")
    subprocess.run([sys.executable, "-m", "numpy.f2py", "--quiet", joined.name], cwd=folder, check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
