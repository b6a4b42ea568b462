"""Fitting models to measurements."""

from dynowrap._fit.experiment import Experiment
from dynowrap._fit.fitter import Fitter, fit
from dynowrap._fit.result import FitResult

__all__ = ["Experiment", "FitResult", "Fitter", "fit"]
