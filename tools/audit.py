"""Solve generated problems with known answers on every engine, and count the answers that are wrong yet a success.

Usage: python tools/audit.py [COUNT [FIRST_SEED]] [--only WORD] [--failures] [--seconds LIMIT]
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from generated import PAIRS, trial

VERDICTS = ("right", "failed", "false success")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=10_000)
    parser.add_argument("first", nargs="?", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="names of families or methods")
    parser.add_argument("--failures", action="store_true", help="list the honest failures too")
    parser.add_argument("--seconds", type=float, default=1, help="the time limit of each solve")
    arguments = parser.parse_args()
    names = [{family.__name__, method} for family, (method, _) in PAIRS]
    seeds = range(arguments.first, arguments.first + arguments.count)
    chosen = [seed for seed in seeds if not arguments.only or names[seed % len(PAIRS)].intersection(arguments.only)]
    counts: Counter[tuple[str, str]] = Counter()
    with ProcessPoolExecutor() as pool:
        for result in pool.map(partial(trial, seconds=arguments.seconds), chosen, chunksize=4):
            counts[result.engine, result.verdict] += 1
            if result.verdict == "false success" or (arguments.failures and result.verdict == "failed"):
                print(*result, sep=" | ", flush=True)
    print("\n| engine | " + " | ".join(VERDICTS) + " |\n|---|---|---|---|")
    for engine in sorted({engine for engine, _ in counts}):
        print(f"| {engine} | " + " | ".join(str(counts[engine, verdict]) for verdict in VERDICTS) + " |")
    return any(verdict == "false success" and count for (_, verdict), count in counts.items())


if __name__ == "__main__":
    sys.exit(main())
