"""Whether the point at which a method has stopped is a minimum, by evidence of its own.

A small step shows only that the method has stopped. So the model is solved anew there, and three
things are tried: Newton's step in the parameters' own units, directions of negative curvature, and
long moves of the parameters that the data barely see. Derivatives only suggest where to look. What
refutes a point is a lower value of the objective, from which the method then goes on.
"""

import functools

import numpy as np

from difphys.base import PyTree
from difphys.core import Status
from difphys.optimize._dense_step import MODEL, Evaluation, evaluate_at, is_few
from difphys.optimize._kernels import ProblemKernels, raveled, unraveled
from difphys.optimize._method import Finding, Verification
from difphys.optimize._verdict._few import examine_few
from difphys.optimize._verdict._many import evaluate_many, examine_many
from difphys.optimize._verdict._neighborhood import Neighborhood
from difphys.optimize._verdict._plateaus import falls_on, runs_on
from difphys.optimize._verdict._valleys import follow_path


@np.errstate(all="ignore")
def examine(
    kernels: ProblemKernels,
    params: PyTree,
    start: PyTree,
    path: list[PyTree],
    verification: Verification,
    gained: float,
) -> Finding:
    few = verification.dense or is_few(kernels.problem, params)
    evaluate = functools.partial(evaluate_at if few else evaluate_many, kernels)
    here = verification.known or evaluate(params, MODEL)
    site = Neighborhood(kernels, here, start, verification.leeway, evaluate)
    if verification.own is not None and site.cannot_reach(verification.own):
        return Finding(Status.OK)
    if site.status != Status.OK:
        return Finding(site.status)
    if not (np.isfinite(site.value) and np.isfinite(site.gradient).all()):
        return Finding(Status.BAD_DERIVATIVE, site.answer)
    if few:
        status = examine_few(site, path, verification.thorough)
    else:
        status = examine_many(site, verification.preconditioner)
    if site.found is None and status == Status.OK and verification.thorough:
        # A dense model has had its own search for plateaus, which tells them from ridges.
        level = runs_on(site, gained, singly=few)
        status = Status.PLATEAU if level and not (few or site.is_exact) else status
        status = Status.CANCELLATION if falls_on(site, gained) else status
    if site.found is None:
        return Finding(Status.UNDERFLOW if site.underflows() else status, site.answer)
    return Finding(Status.UNCONFIRMED, site.answer, unraveled(site.found, params))


@np.errstate(all="ignore")
def shortcut(kernels: ProblemKernels, here: Evaluation, earlier: PyTree, least: float) -> PyTree:
    """Parameters further along the valley in which a dense fit crawls, if they gain `least`."""
    site = Neighborhood(kernels, here, earlier, least, functools.partial(evaluate_at, kernels))
    site.measure(np.asarray(here.model.scale, float))
    follow_path(site, raveled(earlier))
    return None if site.found is None else unraveled(site.found, here.params)
