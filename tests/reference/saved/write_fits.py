"""Wrote the folder `fits`, under an installation of commit 433caa2 (version 0.1.0). Never rerun it with a later one.

PYTHONPATH=tests/support MPLBACKEND=Agg python tests/reference/saved/write_fits.py
"""

import pickle
import warnings
from pathlib import Path

from saved_fits import FITS, PROFILED, curves, figures

import dynowrap as dw

if __name__ == "__main__":
    assert dw.FitResult.__module__ == "dynowrap._fit.result", "This is not version 0.1.0."
    warnings.simplefilter("ignore", dw.SolveWarning)
    for name, fit in FITS.items():
        result = fit()
        saved = pickle.dumps(result)  # Before the plot, which leaves its curves in the result.
        seen = figures(result), curves(result), result.profile(0) if name in PROFILED else None
        Path(__file__).with_name("fits").joinpath(f"{name}.pickle").write_bytes(saved + pickle.dumps(seen))
