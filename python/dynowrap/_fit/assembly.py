"""Turns what a search found into a result."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from dynowrap._base.status import Status
from dynowrap._fit.experiment import Experiment
from dynowrap._fit.message import message
from dynowrap._fit.search import ROUTES, Finding, Response
from dynowrap._fit.study import Layout, Run
from dynowrap._fit.uncertainty import Uncertainty, uncertainty_of
from dynowrap._results.fit_plot import Measured
from dynowrap._results.fit_result import Background, FitResult, FittedExperiment
from dynowrap._trace.model import Vector


def result_of(finding: Finding, data: Sequence[Experiment], guess: Vector, absolute_sigma: bool) -> FitResult:
    study, _, x, recipe = finding.model
    if finding.status:
        uncertainty = Uncertainty.unknown(len(x), study.count)
    elif (uncertainty := uncertainty_of(study, finding, guess, absolute_sigma)).inert.all():
        finding = finding._replace(status=Status.SINGULAR)
    parts = zip(data, study.runs, study.layouts, finding.local.responses, strict=True)
    measured = [Measured(e.t, e.y, e.sigma, layout.columns) for e, layout in zip(data, study.layouts, strict=True)]
    known_noise, unit_rise = absolute_sigma and not recipe.loss, uncertainty.variance * uncertainty.curvature
    return FitResult(
        status=finding.status,
        message=message(study, finding, uncertainty),
        p=study.common_p.at(x),
        cost=math.inf if math.isnan(finding.local.cost) else finding.local.cost,
        experiments=[_fitted(x, *part) for part in parts],
        names=study.names,
        values=x.copy(),
        covariance=uncertainty.covariance,
        at_bound=tuple(compress(study.names, uncertainty.at_bound)),
        dof=uncertainty.dof,
        iterations=finding.iterations,
        method=ROUTES[finding.route],
        compiled=study.compiled,
        background=Background(measured, study.output_names, study.count, *study.unknowns[1:4], known_noise, unit_rise),
        model=finding.model,
        curves=None,
    )


def _fitted(x: Vector, experiment: Experiment, run: Run, layout: Layout, response: Response) -> FittedExperiment:
    fitted = np.empty_like(experiment.y)
    fitted[layout.rows] = response.values[:, layout.columns]
    residuals = (experiment.y - fitted) / (1.0 if experiment.sigma is None else experiment.sigma)
    return FittedExperiment(run.p.at(x), run.x0.at(x) if response.status else response.x0, fitted, residuals)
