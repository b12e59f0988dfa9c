"""The frames as the misfit sees them."""

import numpy as np
from scipy import ndimage

from difphys._errors import InputError
from difphys.applications.cardiac._stack import CAVITY, WALL, Stack

_ACROSS = 0.5  # the least blur across slices, in slices
_KNEE, _CEILING = 8, 1.1  # how sharply, and to what, the brightness is limited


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
            "myocardium. Check `label_frame`, and the orientation in both headers."
        )
    every = np.arange(labels.shape[2])
    dark, contrasts = (
        np.interp(every, slices, ndimage.median_filter(x, 3, mode="mirror"))
        for x in (dark, np.maximum(bright - dark, contrast / 2))
    )
    scaled = (stack.frames - dark) / contrasts
    return (scaled / (1 + np.maximum(scaled / _CEILING, 0) ** _KNEE) ** (1 / _KNEE)).astype(
        np.float32
    )


def blurred(frames: np.ndarray, sigma: np.ndarray, between: int) -> np.ndarray:
    """By `sigma` voxels, with `between` steps from each slice to the next.

    Linear interpolation would blur most halfway between two slices. The labeled frame, which is
    never read there, would then be the sharper one, and that biases the motion across slices.
    """
    count = frames.shape[3]
    offsets = np.arange(count)[:, None] - np.arange((count - 1) * between + 1) / between
    kernel = np.exp(-((offsets / max(sigma[2], _ACROSS)) ** 2) / 2)
    within = ndimage.gaussian_filter(frames, (0, *sigma[:2], 0), mode="nearest")
    return within @ (kernel / kernel.sum(axis=0)).astype(np.float32)
