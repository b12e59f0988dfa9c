"""Follows a valley that bends too much for straight steps: predicts along it, corrects across."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from difphys.optimize._verdict._neighborhood import Neighborhood

_FIRST_STRIDE = 0.02  # beside the parameters' sizes
_LEAST_STRIDE, _MOST_STRIDE = 0.05, 400.0  # beside the first
_MAX_STRIDES, _MAX_CORRECTIONS, _MAX_HALVINGS = 30, 6, 50
_FAR = 100  # times a parameter's start


def follow_unseen(site: Neighborhood, root: np.ndarray, step: np.ndarray) -> None:
    """Along the part of `step` that the data barely see. `root` is for the free parameters."""
    sizes = site.sizes[site.free]
    _, values, directions = np.linalg.svd(root * sizes, full_matrices=False)
    weak = values <= site.faint
    along = directions[weak] @ (step[site.free] / sizes) @ directions[weak]
    if weak.all() or not abs(along).max() > 0:
        return
    steps = np.vstack([along / abs(along).max(), directions[~weak]]) * sizes
    steps = steps @ np.eye(len(step))[site.free]
    if -site.gradient @ steps[0] > 10 * site.rounding:
        _follow(site, _FIRST_STRIDE * steps[0], steps[1:])


def follow_path(site: Neighborhood, earlier: np.ndarray) -> None:
    """On from the `earlier` parameters."""
    secant, seen = (site.x - earlier) / site.unit * site.free, site.free & (site.scale > 0)
    if seen.sum() > 1:
        others = np.linalg.svd((site.scale * secant)[None, seen])[2][1:]
        _follow(site, secant, others / site.scale[seen] @ np.eye(len(secant))[seen])


def leads_to_infinity(site: Neighborhood, root: np.ndarray) -> bool:
    """Whether the valley's floor is flat beyond a parameter that has grown far, and rises on the
    way back. A ridge of minima is flat both ways."""
    x, start = site.x[site.free], site.start[site.free]
    growth = np.where(start != 0, abs(x / start), _FAR * (x != 0))
    if growth.max() < _FAR or site.is_exact:
        return False
    _, values, directions = np.linalg.svd(root * x / site.unit[site.free], full_matrices=False)
    # Beside the floor, a bend adds to the curvature along it.
    weak = values[:, None] <= np.where(start != 0, np.sqrt(site.level) / 30, site.faint)
    growth *= np.linalg.norm(directions * weak, axis=0) > 0.1
    lead = np.flatnonzero(site.free)[np.argmax(growth)]
    along, others = np.eye(len(site.x))[lead], site.free & (site.scale > 0)
    others[lead] = False
    if growth.max() < _FAR or not others.any():
        return False
    across = np.eye(len(along))[others] / site.scale[others, None]

    def floor(factors: np.ndarray) -> Iterator[float]:
        z = 0 * along
        for factor in factors:
            z[lead] = (factor - 1) * site.x[lead] / site.unit[lead]
            if not site.down[lead] < z[lead] < site.up[lead]:
                break
            z, rise, settled = _correct(site, z, across, 0.0)
            if not settled:
                break
            yield rise
        yield math.nan

    if not all(rise <= 3 * site.margin for rise in islice(floor(2.0 ** np.arange(1, 4)), 3)):
        return False
    back = 0.5 ** np.arange(1, min(np.log2(growth.max()), _MAX_HALVINGS))
    return any(rise > 100 * site.margin for rise in floor(back))


def _follow(site: Neighborhood, tangent: np.ndarray, across: np.ndarray) -> None:
    z, height, stride = 0 * tangent, 0.0, 1.0
    for _ in range(_MAX_STRIDES):
        floor, rise, _ = _correct(site, z + stride * tangent, across, height)
        if rise < height - site.rounding:
            tangent, z, height, stride = (floor - z) / stride, floor, rise, 2 * stride
        else:
            stride /= 4
        if not _LEAST_STRIDE < stride < _MOST_STRIDE:
            return


def _correct(
    site: Neighborhood, z: np.ndarray, across: np.ndarray, height: float
) -> tuple[np.ndarray, float, bool]:
    """Gauss-Newton steps to the valley's floor, until it is clear how that lies to `height`; and
    whether it has become so."""
    best = z, math.inf
    for _ in range(_MAX_CORRECTIONS):
        rise, gradient, root = site.model_at(z)
        if not (rise < best[1] and np.isfinite(gradient).all() and np.isfinite(root).all()):
            break
        best, inverse = (z, rise), np.linalg.pinv(root @ across.T)
        misfit = across @ gradient @ inverse
        if misfit @ misfit <= max(site.rounding, abs(rise - height) / 100):
            return *best, True
        z = z - inverse @ misfit @ across
    return *best, False
