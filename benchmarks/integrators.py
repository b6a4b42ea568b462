"""Steps and errors of VODE and DDASSL beside the original VODE, which SciPy carries.

Run `python benchmarks/integrators.py`. The tests assert on the same comparisons. With `--record` it saves the
original's figures, for use where the installed SciPy's VODE is faulty.
"""

import json
import sys

import _support  # noqa: F401
import scipy
from integrator_cases import (
    CASES,
    RECORD,
    TOLERANCES,
    installed_original_is_sound,
    original,
    ours,
    ours_as_dae,
    run_original,
    steps_at_equal_error,
)

import dynowrap as dw


def record_original():
    if not installed_original_is_sound():
        sys.exit(f"The VODE of SciPy {scipy.__version__} is faulty; record with another version.")
    runs = {f"{case.name}, {rtol:.0e}": run_original(case, rtol) for case in CASES for rtol in TOLERANCES}
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(run)}" for name, run in runs.items())
    RECORD.write_text(f'{{"scipy": "{scipy.__version__}", "steps and error": {{\n{lines}\n}}}}\n')


def print_row(*cells):
    print("| " + " | ".join(cells) + " |")


def describe(run):
    return "fails" if run is None else f"{run[0]} ({run[1]:.0e})"


def main():
    if not installed_original_is_sound():
        print(f"The BDF of SciPy {scipy.__version__}'s VODE is faulty; the stiff runs come from {RECORD.name}.\n")
    print_row("problem", "rtol", '`ode("vode")`', "VODE, same family", "VODE, automatic", "DDASSL")
    print("|---" * 6 + "|")
    for case in CASES:
        for rtol in TOLERANCES:
            options = {"family": case.family}, {}, {"method": dw.DDASSL}
            runs = [original(case, rtol), *(ours(case, rtol, **chosen) for chosen in options)]
            print_row(case.name, f"{rtol:.0e}", *map(describe, runs))
    for rtol in TOLERANCES[:-1]:
        print_row("Robertson as a DAE", f"{rtol:.0e}", "", "", "", describe(ours_as_dae(rtol)))
    print("\n| steps at equal error, over the original's | same family | automatic |\n|---|---|---|")
    for case in CASES:
        ratios = steps_at_equal_error(case, family=case.family), steps_at_equal_error(case)
        print_row(case.name, *(f"{ratio:.2f}" for ratio in ratios))


if __name__ == "__main__":
    record_original() if sys.argv[1:] == ["--record"] else main()
