"""Optimal control, model fitting and boundary value problems from plain Python functions."""

from dynowrap._base import former_names as _former_names
from dynowrap._base.lazy import lazy_names as _lazy_names

__version__ = "0.1.0"

_HOMES = {
    **dict.fromkeys(["At", "Control", "Event", "Final", "Free", "Integral", "Path", "Periodic", "Problem"], "_problem"),
    "State": "_problem",
    "Signal": "_trace.signal",
    **dict.fromkeys(["Solution", "load"], "_results"),
    **dict.fromkeys(["Solver", "simulate", "solve"], "_solver"),
    **dict.fromkeys(["SolveWarning", "Status"], "_base.status"),
    "TraceWarning": "_trace",
    **dict.fromkeys(["Experiment", "fit"], "_fit"),
    "FitResult": "_results.fit_result",
    "multistart": "_multistart",
    **dict.fromkeys(["DDASSL", "VODE", "solve_dae"], "_scipy.ivp"),
    "slsqp": "_scipy.sqp",
    "legacy": "legacy",
}
__all__ = sorted(_HOMES)
__getattr__, __dir__ = _lazy_names(__name__, _HOMES)
_former_names.install()
