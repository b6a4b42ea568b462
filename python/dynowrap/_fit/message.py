"""How a fit ended, in words."""

import math
from collections.abc import Iterable

from dynowrap._base.messages import ENDINGS
from dynowrap._base.status import Status
from dynowrap._fit.search import Finding
from dynowrap._fit.study import Study
from dynowrap._fit.uncertainty import Uncertainty

_UNSETTLED = "The residuals still change with the tolerance at its tightest, as they do in a chaotic model; most{}."
# A chi-square above twice its degrees of freedom, plus this for when they are few, is no longer chance.
_SPARE_CHI_SQUARE = 20
_REMEDIES = {
    Status.MAX_ITERATIONS: "Raise `max_iterations`, or start from these values.",
    Status.TIME_LIMIT: "Raise `time_limit`, or start from these values.",
    Status.STOPPED: "To continue, start from these values.",
    Status.NOT_FINITE: "Keep the model within its domain with bounds or log=True, or start from another guess.",
    Status.SINGULAR: "Check that the functions use the unknowns, and try other guesses.",
    Status.TOO_LARGE: "Use fewer unknowns or measurements.",
}


def message(study: Study, finding: Finding, uncertainty: Uncertainty) -> str:
    if finding.status:
        cause, remedy = ENDINGS[finding.status]
        if finding.status == Status.SINGULAR:
            cause = f"At these values the model does not respond to {_listed(study.names)}"
        for i, response in enumerate(finding.local.responses):
            if response.status == finding.status != Status.TIME_LIMIT:
                cause += _place(study, i, response.reached)
                break
        unsettled = [_UNSETTLED.format(_place(study, *finding.disputed))] if finding.disputed else []
        return " ".join([cause + ".", *unsettled, _REMEDIES.get(finding.status, remedy)])
    return " ".join(["Found a local minimum of the cost.", *_caveats(study, finding, uncertainty)])


def _place(study: Study, experiment: int, time: float) -> str:
    return f" at t = {time:.6g}" + (f" in experiment {experiment}" if len(study.runs) > 1 else "")


def _listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _caveats(study: Study, finding: Finding, uncertainty: Uncertainty) -> Iterable[str]:
    names, unknowns, x, local = study.names, study.unknowns, finding.model.x, finding.local
    for group in uncertainty.tangled:
        yield f"{_listed(names[j] for j in group)} cannot be told apart: the data identify only a combination of them."
    for j in uncertainty.inert.nonzero()[0]:
        yield f"{names[j]} is not identifiable: it has no effect on the fit at its value."
    for j in uncertainty.at_bound.nonzero()[0]:
        low = x[j] - unknowns.lower[j] <= unknowns.upper[j] - x[j]
        yield f"{names[j]} is on its {'lower' if low else 'upper'} bound."
    if math.isnan(uncertainty.variance):
        yield "There are too few measurements to estimate the noise; pass `sigma`."
    if local.unexplained > 0.5 and study.count > 2 * len(names) and not local.within_noise:
        yield "The fit explains less than half of the variation in the data: check the model, or try `multistart`."
    elif uncertainty.variance == 1 and local.residuals @ local.residuals > 2 * uncertainty.dof + _SPARE_CHI_SQUARE:
        yield "The residuals are much larger than `sigma`, so the errors are too small; see `absolute_sigma`."
    if finding.model.recipe.stiffness:
        yield "The model is too unstable for one integration, so the curve is made of segments that meet to 1e-6."
    if finding.model.recipe.by_differences:
        yield "Derivatives came from differences, since the model seems to switch where no Event says so."
