"""Run the benchmarks behind docs/performance.md, or those named. `compiled` takes minutes and runs only when named."""

import argparse
import warnings

import _support  # noqa: F401
import timing

timing.use_one_core()

import closed_loop  # noqa: E402
import horizon  # noqa: E402
import importing  # noqa: E402
import race  # noqa: E402
from cases import CASES, LARGE_CASES  # noqa: E402

PARTS = {
    "race": lambda: race.race(CASES),
    "large": lambda: race.race(LARGE_CASES, rounds=1),
    "horizon": horizon.main,
    "closed-loop": closed_loop.main,
    "import": importing.main,
    "compiled": lambda: race.race(CASES, compiled=True, rounds=1),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--plot", metavar="FILE", help="draw the result of `race`")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is named {', '.join(unknown)}")
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")
    for name in arguments.parts or [name for name in PARTS if name != "compiled"]:
        print(f"\n{name}", flush=True)
        result = PARTS[name]()
        if name == "race" and arguments.plot:
            race.plot(result, arguments.plot)
