"""Tells the sample from a dark background, in an image from before the bleach."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from difphys.applications.frap._filters import blur, pixel_noise

_LEAST_SHARE = 0.002  # of the image, for the sample and for the background
_BRIGHTEST_BACKGROUND = 0.7  # relative to the sample; a camera's offset can make it that bright
_MAX_IN_BETWEEN = 0.35


class Outline(NamedTuple):
    inside: np.ndarray
    background: float


def find_outline(image: np.ndarray) -> Outline | None:
    """None if the sample fills the field. Uneven illumination has no step, so it is no outline."""
    bright = max(float(np.quantile(image, 0.99)), np.finfo(np.float32).tiny)
    noise = pixel_noise(image, image > np.median(image))
    sigma = float(np.clip(8 * noise / bright, 0.7, 4))
    smooth = blur(image, (0,) * (image.ndim - 2) + (sigma, sigma))
    # In logarithms, a dim cytoplasm is nearer to a bright nucleus than to the background.
    floor = max(bright / 20 - min(float(smooth.min()), 0), np.finfo(np.float32).tiny)
    logarithm = np.log(smooth + floor)
    inside = logarithm > _otsu(logarithm)
    if not _LEAST_SHARE < inside.mean() < 1 - _LEAST_SHARE:
        return None
    background = float(np.median(smooth[~inside]))
    rim = inside & (ndimage.minimum_filter(inside, 2 * round(5 * sigma) + 1) == 0)
    step = float(np.quantile(smooth[rim], 0.75)) - background
    level = float(np.median(smooth[inside]))
    if background > _BRIGHTEST_BACKGROUND * (background + step) or step < (level - background) / 3:
        return None
    inside = smooth > background + step / 2
    in_between = np.mean(np.abs(smooth - background - step / 2) < step / 6)
    if in_between > _MAX_IN_BETWEEN * min(inside.mean(), 1 - inside.mean()):
        return None
    return Outline(inside, float(np.mean(image[smooth < background + step / 6])))


def _otsu(values: np.ndarray) -> float:
    """The threshold that leaves the most variance between the two classes."""
    counts, edges = np.histogram(values.astype(float), 256)
    share = np.cumsum(counts)[:-1] / values.size
    moment = np.cumsum(counts * (edges[1:] - np.average(edges[1:], weights=counts)))[:-1]
    between = moment**2 / np.maximum(share * (1 - share), 1e-12)
    return float(np.mean(edges[1:-1][between >= 0.999 * between.max()]))
