"""The frames as the misfit sees them."""

import numpy as np
from scipy import ndimage

from difphys.applications.cardiac._anatomy import Anatomy
from difphys.applications.cardiac._stack import CAVITY, WALL, Stack
from difphys.errors import InputError

_KNEE, _CEILING = 8, 0.95  # how sharply, and to what, the brightness is limited
_BLOOD = 0.85  # what is darker, within the cavity, is partly trabeculae and papillary muscle
_SPREAD = 0.3  # over which that tissue is averaged, in radii of the wall


def normalized(stack: Stack) -> np.ndarray:
    """In each slice the myocardium becomes 0 and blood 1. What is brighter is compressed, since
    flowing blood changes its brightness."""
    image, labels = stack.frames[stack.reference], stack.labels
    slices = np.flatnonzero((labels == WALL).any((0, 1)) & (labels == CAVITY).any((0, 1)))
    dark, bright = (
        np.array([np.median(image[..., z][labels[..., z] == label]) for z in slices])
        for label in (WALL, CAVITY)
    )
    contrast = np.median(bright - dark)
    if not contrast > 0.1 * np.std(image[labels >= WALL]):
        raise InputError(
            "The label map does not match the cine: its left ventricle is not brighter than its "
            "myocardium. Check `label_frame`, and the orientation in both headers.",
            "labels",
            "frames",
        )
    every = np.arange(labels.shape[2])
    dark, contrasts = (
        np.interp(every, slices, ndimage.median_filter(x, 3, mode="mirror"))
        for x in (dark, np.maximum(bright - dark, 0.7 * contrast))
    )
    scaled = (stack.frames - dark) / contrasts
    return (scaled / (1 + np.maximum(scaled / _CEILING, 0) ** _KNEE) ** (1 / _KNEE)).astype(
        np.float32
    )


def template(anatomy: Anatomy, image: np.ndarray) -> np.ndarray:
    """In polar coordinates: the labeled frame, the same averaged around the cavity, and the share
    of the cavity that is tissue."""
    cavity = 1.0 * (anatomy.stack.labels == CAVITY)
    sigma = (*_SPREAD * anatomy.radius / anatomy.stack.spacing[:2], 0)
    tissue = ndimage.gaussian_filter(cavity * np.clip(1 - image / _BLOOD, 0, 1), sigma)
    tissue /= ndimage.gaussian_filter(cavity, sigma) + 1e-6
    sharp = anatomy.polar(image)
    averaged = np.mean([sharp, anatomy.polar(tissue)], axis=2, keepdims=True)
    return np.array(np.broadcast_arrays(sharp, *averaged))
