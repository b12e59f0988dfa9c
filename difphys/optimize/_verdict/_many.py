"""The verdict for many parameters, from products with the Hessian."""

import functools
import operator
from collections.abc import Callable

import numpy as np

from difphys import tolerances as tol
from difphys.base import Kernels, PyTree
from difphys.core import Point, Problem, Status, preconditions
from difphys.linalg import hoist
from difphys.optimize._coordinates import Coordinates
from difphys.optimize._dense_step import VALUE, Evaluation
from difphys.optimize._host_cg import Operator, Solved, host_cg
from difphys.optimize._kernels import (
    Line,
    ProblemKernels,
    Slope,
    attempt,
    differentiate,
    product,
    raveled,
    reduced_at,
    unraveled,
)
from difphys.optimize._scales import Preconditioner, choose_metric, find_scales, needs_scales
from difphys.optimize._verdict._neighborhood import Neighborhood
from difphys.optimize._verdict._plateaus import walk

_MAX_ITERATIONS, _MAX_ROUNDS = 1000, 5
_PROBES, _PROBED_ENTRIES = 20, 200_000  # the least iterations on a random vector, and more if cheap
_MISS = 3e-3
_MAX_SINGLES, _LANCZOS = 4, 10


def evaluate_many(kernels: ProblemKernels, params: PyTree, depth: int) -> Evaluation:
    """In place of a dense model it has what products with the Hessian need."""
    forward = kernels.forward if kernels.sparse_model is None else kernels.dense_forward
    point, value, status, change = attempt(kernels, forward, Line.at(params))
    slope: PyTree = kernels(differentiate, point) if depth > VALUE else (None,) * 3
    gradient, norm, adjoint = slope[:3]
    solved = point.params, point.state, value, status, change, True
    return Evaluation(*solved, gradient, norm, adjoint, (point, slope))


def examine_many(site: Neighborhood, preconditioner: Preconditioner) -> Status:
    times = functools.partial(site.kernels.second_order, product, *site.here.model)
    sizes = site.sizes
    found = find_scales(times, *(unraveled(x, site.like) for x in (0 * sizes, site.lengths)))
    scales = raveled(found)
    site.measure(np.where(scales > 0, 1 / scales, 0))
    free = site.free & (scales > 0)

    def hessian(v: np.ndarray) -> np.ndarray:
        """Between scaled steps, and with an argument that no precision loses."""
        size = abs(v).max()
        return size * raveled(times(found, unraveled(v / size, site.like)))

    inverse = _preconditioner(site, preconditioner, found)
    g = scales * site.gradient
    if not np.isfinite(g).all():
        return Status.BAD_DERIVATIVE
    own = np.clip(
        np.where(scales > 0, -scales * g, -sizes * np.sign(site.gradient)), site.down, site.up
    )
    step, bent, *_ = _newton(site, hessian, inverse, scales, free)
    for direction in (step, own):
        _backtrack(site, direction)
    if bent is None and site.found is None:
        noise = free * site.random.standard_normal(len(g))
        count = max(_PROBES, _PROBED_ENTRIES // len(g))
        bent = _cg(hessian, inverse, noise, free, _MISS, count).bent
    if bent is not None and site.found is None:
        site.descend(site.faint * scales * _most_bent(hessian, bent, free))
    if site.found is None and _is_plateau(site, g):
        return Status.PLATEAU
    whole = site.scale * site.x / site.unit
    if whole.any() and site.cancels(abs(whole @ hessian(whole)) ** 0.5):
        return Status.CANCELLATION
    return Status.OK if site.is_slight(own, -site.gradient @ own) else Status.STALLED


def _preconditioner(site: Neighborhood, given: PyTree, scales: PyTree) -> Operator:
    """The method's or the prior's, between scaled steps. It only saves work: CG is judged by its
    residual in the parameters' own units."""
    regularizer = site.kernels.problem.regularizer
    if given is None and not preconditions(regularizer):
        return lambda r: r
    own = scales if needs_scales(regularizer, given) else None
    inverse = Kernels(site.kernels.rarely(_inverse, *site.here.model, own, preconditioner=given))
    units = np.where(site.scale > 0, site.scale, 1)
    return lambda r: units * raveled(inverse(operator.call, unraveled(units * r, site.like)))


def _inverse(
    problem: Problem, point: Point, slope: Slope, scales: PyTree, *, preconditioner: Preconditioner
) -> Callable[[PyTree], PyTree]:
    at, reduced = Coordinates(problem, point.params), reduced_at(problem, point, slope)
    metric = choose_metric(at, reduced, slope.gradient, preconditioner, scales)
    return hoist(metric.inverse, slope.gradient)


def _cg(
    hessian: Operator, inverse: Operator, r: np.ndarray, free: np.ndarray, target: float, limit: int
) -> Solved:
    limit = min(limit, int(free.sum()), _MAX_ITERATIONS)
    return host_cg(
        lambda p: free * hessian(p), lambda v: free * inverse(v), r, limit, target=target
    )


def _most_bent(hessian: Operator, v: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A unit vector, by Lanczos' method. CG stops at the first that is bent at all, along which
    terms of higher order may undo the gain."""
    basis, images = np.zeros((2, 0, len(v)))
    while len(basis) < _LANCZOS and (norm := np.linalg.norm(v)) > 0:
        basis = np.vstack([basis, v / norm])
        images = np.vstack([images, free * hessian(basis[-1])])
        v = images[-1] - basis @ images[-1] @ basis
        v *= np.linalg.norm(v) > np.linalg.norm(images[-1]) / 100
    return np.linalg.eigh(np.nan_to_num(basis @ images.T))[1][:, 0] @ basis


def _newton(
    site: Neighborhood, hessian: Operator, inverse: Operator, scales: np.ndarray, free: np.ndarray
) -> Solved:
    """Newton's step, with the parameters left out that it would take through their bounds.

    A residual may hide a decrease as large as its square times the condition number.
    """
    target = np.sqrt(site.eps**tol.HALF_DIGITS * site.margin)
    for _ in range(_MAX_ROUNDS):
        solved = _cg(
            hessian, inverse, -scales * site.gradient * free, free, target, _MAX_ITERATIONS
        )
        step = scales * solved.value
        blocked = ((step < 0) & (site.down == 0)) | ((step > 0) & (site.up == 0))
        if not blocked.any():
            break
        free = free & ~blocked
    return solved._replace(value=step)


def _backtrack(site: Neighborhood, step: np.ndarray) -> None:
    while site.found is None:
        within = np.clip(step, site.down, site.up)
        if site.worth(step, -site.gradient @ step / 2) is None:
            return
        if (margin := site.worth(within, -site.gradient @ within / 2)) is not None:
            site.rise(site.moved(within), margin)
        step = step / 10


def _is_plateau(site: Neighborhood, g: np.ndarray) -> bool:
    """In a field, some entries are faint only because they happen to lie near zero."""
    felt = (site.scale * site.size) ** 2 / site.level
    grown = (site.start != 0) & (abs(site.x) > 10 * abs(site.start))
    odd = grown | (g**2 > site.margin)
    unseen = (site.scale == 0) | ((felt <= site.eps**tol.SQUARED_RANK) & (site.size > 0))
    weak = site.free & (unseen | (odd & (felt <= site.eps**tol.HALF_DIGITS)))
    if not weak.any():
        return False
    together = walk(site, 1.0 * weak)
    singles = np.flatnonzero(weak & (site.x != site.start))[: _MAX_SINGLES * (weak.sum() > 1)]
    alone = [walk(site, 1.0 * (np.arange(len(g)) == k)) for k in singles if site.found is None]
    blind = together.endless and weak[site.free].all()
    return not site.is_exact and (blind or any(each.shelf for each in (together, *alone)))
