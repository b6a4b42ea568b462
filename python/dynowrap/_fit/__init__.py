"""Fitting models to measurements."""

from dynowrap._fit.experiment import Experiment
from dynowrap._fit.fitter import Fitter, fit

__all__ = ["Experiment", "Fitter", "fit"]
