"""Whether the point at which a method has stopped is a minimum, by evidence of its own.

A small step shows only that the method has stopped. So the model is solved anew there, and three
things are tried: Newton's step in the parameters' own units, directions of negative curvature, and
long moves of the parameters that the data barely see. Derivatives only suggest where to look. What
refutes a point is a lower value of the objective, from which the method then goes on.
"""

import functools
from typing import NamedTuple

import numpy as np

from difphys.core._status import OK
from difphys.linalg._tree import PyTree
from difphys.optimize import _method as reasons
from difphys.optimize._dense_step import MODEL, Survey, is_few, survey_at
from difphys.optimize._kernels import ProblemKernels, raveled, unraveled
from difphys.optimize._method import Answer, Scrutiny
from difphys.optimize._verdict._few import examine_few
from difphys.optimize._verdict._many import examine_many, survey_many
from difphys.optimize._verdict._site import Site
from difphys.optimize._verdict._valleys import follow_path


class Finding(NamedTuple):
    """`status` is OK for a minimum, or else why not. With `lower` parameters the fit can go on."""

    status: int
    answer: Answer | None = None
    lower: PyTree = None


@np.errstate(all="ignore")
def examine(
    kernels: ProblemKernels, params: PyTree, start: PyTree, path: list[PyTree], scrutiny: Scrutiny
) -> Finding:
    few = scrutiny.dense or is_few(kernels.problem, params)
    evaluate = functools.partial(survey_at if few else survey_many, kernels)
    here = scrutiny.known or evaluate(params, MODEL)
    site = Site(kernels, here, start, scrutiny.leeway, evaluate)
    if scrutiny.own is not None and site.cannot_reach(scrutiny.own):
        return Finding(OK)
    if site.status != OK:
        return Finding(site.status)
    if not (np.isfinite(site.value) and np.isfinite(site.gradient).all()):
        return Finding(reasons.BAD_DERIVATIVE, site.answer)
    if few:
        status = examine_few(site, path, scrutiny.thorough)
    else:
        status = examine_many(site, scrutiny.preconditioner)
    if site.found is None:
        return Finding(reasons.UNDERFLOW if site.underflows() else status, site.answer)
    return Finding(reasons.UNCONFIRMED, site.answer, unraveled(site.found, params))


@np.errstate(all="ignore")
def shortcut(kernels: ProblemKernels, here: Survey, earlier: PyTree, least: float) -> PyTree:
    """Parameters further along the valley in which a dense fit crawls, if they gain `least`."""
    site = Site(kernels, here, earlier, least, functools.partial(survey_at, kernels))
    site.measure(np.asarray(here.model.scale, float))
    follow_path(site, raveled(earlier))
    return None if site.found is None else unraveled(site.found, here.params)
