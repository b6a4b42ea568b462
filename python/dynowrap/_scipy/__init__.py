"""The integrators and the SQP on their own, in SciPy's conventions."""
