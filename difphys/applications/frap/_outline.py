"""Tells the sample from a dark background, in an image from before the bleach."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from difphys.applications.frap._filters import blur, pixel_noise

_LEAST_SHARE = 0.002  # of the image, for the sample and for the background
_BRIGHTEST_BACKGROUND = 0.75  # relative to the sample; a camera's offset can make it that bright
_LEAST_AREA = 64  # pixels; smaller things are specks
_CLEAR = 8  # standard deviations of the smoothed noise
_STEP = 0.55  # a ramp gives about 0.3


class Outline(NamedTuple):
    inside: np.ndarray
    background: float


def find_outline(image: np.ndarray) -> Outline | None:
    """None if the sample fills the field. Uneven illumination has no step, so it is no outline."""
    bright = float(np.quantile(_in_plane(image, 2), 0.995))
    if bright <= 0:
        return None
    noise = pixel_noise(image, image > np.median(image))
    sigma = float(np.clip(12 * noise / bright, 0.7, 5))
    smooth = _in_plane(image, sigma)
    # In logarithms, a dim cytoplasm is nearer to a bright nucleus than to the background.
    logarithm = np.log(np.clip(smooth, 0, bright) + bright / 20)
    inside = logarithm > _otsu(logarithm)
    if not _LEAST_SHARE < inside.mean() < 1 - _LEAST_SHARE:
        return None
    background = float(np.median(smooth[~inside]))
    rim = inside & (ndimage.minimum_filter(inside, 2 * round(5 * sigma) + 1) == 0)
    step = float(np.quantile(smooth[rim], 0.75)) - background
    if step < _CLEAR * noise / (2 * np.sqrt(np.pi) * sigma):
        return None
    inside = smooth > background + step / 2
    pieces = np.bincount(ndimage.label(inside)[0].ravel(), inside.ravel())
    if pieces.max() < _LEAST_AREA * max(sigma, 1) ** 2 or not _is_step(smooth, inside, sigma):
        return None
    return Outline(inside, float(np.mean(image[smooth < background + step / 6])))


def _in_plane(image: np.ndarray, sigma: float) -> np.ndarray:
    return blur(image, (0,) * (image.ndim - 2) + (sigma, sigma))


def _is_step(smooth: np.ndarray, inside: np.ndarray, sigma: float) -> bool:
    """Whether the brightness changes at the outline, rather than all the way across it."""
    if smooth.ndim == 3:
        plane = np.argmax(np.minimum(inside.sum(axis=(1, 2)), (~inside).sum(axis=(1, 2))))
        smooth, inside = smooth[plane], inside[plane]
    if inside.all() or not inside.any():
        return False
    distance = ndimage.distance_transform_edt(inside) + ndimage.distance_transform_edt(~inside)
    width = max(3 * sigma, 0.18 * np.sqrt(inside.sum()))
    near, far = distance <= width, (distance > width) & (distance <= 3 * width)

    def level(side: np.ndarray, band: np.ndarray, quantile: float = 0.5) -> float:
        return float(np.quantile(smooth[side & band if (side & band).any() else side], quantile))

    within, beyond = level(inside, near), level(~inside, near)
    # The lower quartile passes over a bright nucleus.
    whole = level(inside, far, 0.25) - level(~inside, far)
    return beyond < _BRIGHTEST_BACKGROUND * within and within - beyond > _STEP * whole


def _otsu(values: np.ndarray) -> float:
    """The threshold that leaves the most variance between the two classes."""
    counts, edges = np.histogram(values.astype(float), 256)
    share = np.cumsum(counts)[:-1] / values.size
    moment = np.cumsum(counts * (edges[1:] - np.average(edges[1:], weights=counts)))[:-1]
    between = moment**2 / np.maximum(share * (1 - share), 1e-12)
    return float(np.mean(edges[1:-1][between >= 0.999 * between.max()]))
