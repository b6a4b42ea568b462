"""Wrote the folder `files`, under an installation of commit 433caa2 (version 0.1.0). Never rerun it with a later one.

PYTHONPATH=tests/support MPLBACKEND=Agg python tests/reference/saved/write_files.py
"""

import json
import pickle
import warnings
from pathlib import Path

from saved_problems import EVERY_PART, FEED, SOLVES, WELLS, experiment, observed

import dynowrap as dw

FILES = Path(__file__).with_name("files")

if __name__ == "__main__":
    assert dw.Solution.__module__ == "dynowrap._solution.solution", "This is not version 0.1.0."
    warnings.simplefilter("ignore", dw.SolveWarning)
    for name, (problem, method) in SOLVES.items():
        solution = dw.solve(problem, method=method)
        solution.save(FILES / f"{name}.npz")
        (FILES / f"{name}.pickle").write_bytes(pickle.dumps(solution))
        (FILES / f"{name}.json").write_text(json.dumps(observed(solution)) + "\n")
    progress = []
    solver = dw.Solver(WELLS, method="dyno", tol=1e-7)
    dw.solve(WELLS, method="dyno", callback=progress.append)
    results = dw.multistart(WELLS, 8, seed=0, method="dyno")
    assert len(results.optima) == 2  # Reading them puts them into the pickle.
    others = {
        "problems": {name: problem for name, (problem, _) in SOLVES.items()} | {"every_part": EVERY_PART},
        "signal": FEED,
        "status": list(dw.Status),
        "warning": dw.SolveWarning("Stalled."),
        "experiment": experiment(),
        "solver": solver,
        "progress": progress,
        "multistart": results,
    }
    for name, value in others.items():
        (FILES / f"{name}.pickle").write_bytes(pickle.dumps(value))
