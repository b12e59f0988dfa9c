"""Follows a valley that falls so gently, and bends so much, that no straight step descends."""

import math

import numpy as np

from difphys.optimize._verdict._site import Site

_FIRST_STRIDE, _LEAST_STRIDE, _MOST_STRIDE = 0.02, 1e-3, 8.0  # beside the parameters' sizes
_MAX_STRIDES, _MAX_CORRECTIONS = 30, 5


def follow(site: Site, root: np.ndarray, step: np.ndarray) -> None:
    """Predicts along the part of `step` that the data barely see, and corrects across it."""
    sizes = np.where(site.size > 0, site.size, 1)[site.free]
    _, values, directions = np.linalg.svd(root * sizes, full_matrices=False)
    weak = values <= site.faint
    along = directions[weak] @ (step[site.free] / sizes) @ directions[weak]
    if weak.all() or not abs(along).max() > 0:
        return
    steps = np.vstack([along / abs(along).max(), directions[~weak]]) * sizes
    tangent, *across = steps @ np.eye(len(step))[site.free]
    if not -site.gradient @ tangent > 10 * site.rounding:
        return
    z, height, stride = 0 * step, 0.0, _FIRST_STRIDE
    for _ in range(_MAX_STRIDES):
        floor, rise = _correct(site, z + stride * tangent, np.array(across), height)
        if rise < height - site.rounding:
            tangent, z, height, stride = (floor - z) / stride, floor, rise, 2 * stride
        else:
            stride /= 4
        if not _LEAST_STRIDE < stride < _MOST_STRIDE:
            return


def _correct(
    site: Site, z: np.ndarray, across: np.ndarray, height: float
) -> tuple[np.ndarray, float]:
    """Gauss-Newton steps to the valley's floor, while that may lie below `height`."""
    best = z, math.inf
    for _ in range(_MAX_CORRECTIONS):
        rise, gradient, root = site.model_at(z)
        if not (rise < best[1] and np.isfinite(gradient).all() and np.isfinite(root).all()):
            break
        best, inverse = (z, rise), np.linalg.pinv(root @ across.T)
        misfit = across @ gradient @ inverse
        if misfit @ misfit <= max(site.rounding, abs(rise - height) / 100):
            break
        z = z - inverse @ misfit @ across
    return best
