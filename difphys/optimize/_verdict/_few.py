"""The verdict for few parameters, from a dense model and differences of the gradient."""

import numpy as np

from difphys import tolerances as tol
from difphys.base import PyTree
from difphys.core import Status
from difphys.optimize._kernels import raveled
from difphys.optimize._quadratic import Quadratic, Region, minimizer
from difphys.optimize._verdict._neighborhood import Neighborhood
from difphys.optimize._verdict._plateaus import walk
from difphys.optimize._verdict._valleys import follow_unseen, leads_to_infinity

_MAX_PROBES = 10
# About the chance that the probes overlook a direction of negative curvature. A method is repelled
# along one, so it is far less likely to be there if the fit has come from all directions.
_MISS, _MISS_IF_EXPLORED = 3e-3, 0.5
_MAX_SINGLES, _MAX_RIDGES = 12, 3


def examine_few(site: Neighborhood, path: list[PyTree], thorough: bool) -> Status:
    model = Quadratic(*(np.asarray(part, float) for part in site.here.model))
    if not np.isfinite(model.scale).all():
        return Status.BAD_DERIVATIVE
    site.measure(model.scale)
    step, predicted = _try_newton(site, model, site.eps**tol.RANK)
    if site.found is not None or not thorough or not site.free.any():
        return Status.OK
    net = float(np.linalg.norm(model.root @ (model.scale * site.x / site.unit)))
    values = np.linalg.svd(model.root[:, site.free & (model.scale > 0)], compute_uv=False)
    singular = bool(np.any(values <= site.eps**tol.RANK))
    # Redundant parameters leave a gap below the other values. Without one, the directions that
    # rounding hides may be real, and lead lower.
    lost = (values > site.eps**tol.RANK) & (values <= site.eps**tol.HALF_DIGITS)  # once squared
    graded = singular and lost.any()
    vanished = abs(site.value) <= (site.eps * np.linalg.norm(site.scale * site.size)) ** 2
    if (graded and not (site.is_exact or vanished)) or site.cancels(net, singular):
        return Status.CANCELLATION
    root = (model.root * model.scale)[:, site.free]
    if leads_to_infinity(site, root):
        return Status.PLATEAU
    holds = _model_holds(site, root, _MISS_IF_EXPLORED if _is_explored(site, root, path) else _MISS)
    if site.found is None and not holds:  # a direction that was taken for rounding may be real
        _try_newton(site, model, site.eps / 16, trials=3)
    flat = site.found is None and _is_plateau(site, root)
    settled = site.found is None and (
        site.is_slight(step, predicted) if holds else _try_hessian(site, root)
    )
    return Status.PLATEAU if flat else Status.OK if settled else Status.STALLED


def _try_newton(
    site: Neighborhood, model: Quadratic, cutoff: float, trials: int = 20
) -> tuple[np.ndarray, float]:
    """Along Levenberg and Marquardt's path, for as long as it promises anything. Gives its end."""
    sizes = site.sizes
    metric = np.where(model.scale > 0, model.scale, np.sqrt(abs(site.gradient) / sizes))
    region = Region(site.down, site.up, np.inf * sizes, np.where(metric > 0, metric, 1), np.inf)
    step, length, predicted = end = minimizer(
        model, site.gradient, site.value, region, cutoff, False
    )
    for _ in range(trials):
        if (margin := site.worth(step, predicted)) is None:
            break
        site.rise(site.moved(step), max(margin, predicted / 100))
        if site.found is not None:
            break
        region = region._replace(radius=length / 10)
        step, length, predicted = minimizer(model, site.gradient, site.value, region, cutoff, False)
    return end[0], float(end[2])


def _whitening(site: Neighborhood, root: np.ndarray) -> np.ndarray | None:
    """Steps of the free parameters, as rows, along which the model rises alike and but slightly."""
    scale = np.linalg.norm(root, axis=0)
    if not scale.all():
        return None
    _, values, directions = np.linalg.svd(root / scale, full_matrices=False)
    if values[-1] <= site.eps**tol.RANK:
        return None
    steps = np.zeros((len(scale), len(site.x)))
    steps[:, site.free] = directions / values[:, None] / scale
    return site.faint * steps


def _is_explored(site: Neighborhood, root: np.ndarray, path: list[PyTree]) -> bool:
    """Whether the path spans all directions, as it does not if it has kept to a symmetry."""
    count = root.shape[1]
    if len(path) <= count + 1:
        return False
    ways = ((np.array([raveled(x) for x in path[-2 - 2 * count : -1]]) - site.x) / site.unit)[
        :, site.free
    ] @ root.T
    ways = np.nan_to_num(ways / np.linalg.norm(ways, axis=1, keepdims=True))
    return bool(np.linalg.svd(ways, compute_uv=False)[count - 1] > site.eps**tol.ROUGH)


def _model_holds(site: Neighborhood, root: np.ndarray, miss: float) -> bool:
    """Whether the Hessian is near the model's matrix, and the gradient true to the values.

    CG on a random vector cannot converge without meeting what negative curvature there is.
    """
    if (basis := _whitening(site, root)) is None:
        return False
    height, holds = site.eps**tol.HALF_DIGITS * site.level, True
    r = site.random.standard_normal(len(basis))
    r = p = r / np.sqrt(np.mean(r**2))
    for _ in range(min(len(basis), _MAX_PROBES)):
        length = np.linalg.norm(p)
        z = p @ basis / length
        if np.any((z < np.where(site.positive, site.down / 2, site.down)) | (z > site.up)):
            return False
        rise, gradient = site.rise_and_gradient(z)
        image = basis @ (gradient - site.gradient) * length / height
        curvature = p @ image / length**2
        if not curvature > 0:
            site.descend(z)
            return False
        holds &= (
            0.25 < curvature < 4 and abs(rise - z @ (gradient + site.gradient) / 2) < height / 4
        )
        before, r = r @ r, r - r @ r / (p @ image) * image
        if np.linalg.norm(r) <= miss:
            return holds
        p = r + r @ r / before * p
    return holds and len(basis) <= _MAX_PROBES


def _is_plateau(site: Neighborhood, root: np.ndarray) -> bool:
    """Walks along the parameters, and their combinations, whose doubling hardly changes the fit."""
    free = np.flatnonzero(site.free)
    felt = root * site.size[free]
    weak = np.linalg.norm(felt, axis=0) <= site.faint
    units = np.eye(len(site.x))
    farthest_first = np.argsort(
        -abs(site.x - site.start)[free] / (abs(site.start)[free] + site.size[free])
    )
    rays = [units[k] for k in free[farthest_first][weak[farthest_first]][:_MAX_SINGLES]]
    if weak.sum() > 1:
        rays.append(units[free[weak]].sum(axis=0))
    singles = len(rays)
    if (~weak).sum() > 1:
        magnitudes = (site.x / site.unit)[free[~weak]]
        _, values, directions = np.linalg.svd(root[:, ~weak] * magnitudes, full_matrices=False)
        traveled = np.nan_to_num(np.log(abs(site.x / site.start)), posinf=1, neginf=0)
        for direction in directions[values <= site.faint][-_MAX_RIDGES:]:
            powers = direction @ units[free[~weak]] / abs(direction).max()
            if abs(powers @ traveled) > 1:
                rays.append(np.sign(powers @ traveled) * powers)
    walks = [walk(site, powers) for powers in rays if site.found is None]
    blind = weak.all() and all(each.endless for each in walks[:singles])
    return not site.is_exact and (blind or any(each.shelf for each in walks))


def _try_hessian(site: Neighborhood, root: np.ndarray) -> bool:
    """With the Hessian itself, from differences: its most negative direction, and Newton's step.
    Gives whether that step is slight."""
    natural = np.where(site.scale > 0, np.sqrt(site.level) / site.scale, 1)
    sizes = np.minimum(np.where(site.size > 0, site.size, natural), site.up - site.down)
    restraint = np.sqrt(site.level) / sizes[site.free]  # no step is much longer than its parameter
    basis = _whitening(site, np.vstack([root, np.diag(restraint)]))
    if basis is None:
        return True  # the objective is known to fewer digits than the parameters' rounding costs
    span = abs(basis).max(axis=0)
    center = np.clip(0, site.down + span, site.up - span)
    base = site.rise_and_gradient(center)[1] if center.any() else site.gradient
    hessian = np.array([basis @ (site.rise_and_gradient(center + z)[1] - base) for z in basis])
    if not np.isfinite(hessian).all():
        return site.is_slight(0 * span, np.sum((basis @ site.gradient) ** 2))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    if values[0] < 0 and site.found is None:
        site.descend(vectors[:, 0] @ basis)
    held_back = basis[:, site.free] * restraint
    convex = (vectors * abs(values)) @ vectors.T + site.eps**tol.FAINT * held_back @ held_back.T
    step = -np.linalg.lstsq(convex, basis @ site.gradient)[0] @ basis
    predicted = -site.gradient @ step / 2
    if site.found is None and (margin := site.worth(step, predicted)) is not None:
        site.rise(site.moved(step), margin)
    if site.found is None:
        follow_unseen(site, root, step)
    return site.is_slight(step, predicted)
