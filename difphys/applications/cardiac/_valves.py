"""The plane of the valves: which slices the ventricles have left for the atria, in each frame."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from difphys.applications.cardiac._anatomy import ANGLES, Anatomy
from difphys.applications.cardiac._motion import Motion, Origin
from difphys.applications.cardiac._stack import CAVITY, RIGHT

_SECTORS = 24
_BLOOD, _RING = (0.3, 0.9), (1.05, 1.75)  # the depths at which blood and wall are compared
_CONTRAST = 0.3  # a sector is open if it has less than this part of the usual contrast
# A slice is atrial if its tissue came from more than the first limit, in millimeters, beyond the
# labeled base; or if more than `_OPEN` of its ring has opened; or in proportion between these.
# Where the labels reach the end of the stack, the ventricle may go on, and the second limit holds.
_LIMITS, _OPEN = (7.0, 24.0), 0.22
_PARTIAL = 0.3  # a last slice that lacks this much of the cavity below it shows where that ends
_NEAR = 6.0  # millimeters below the base, over which an open ring ceases to count
_TRICUSPID = 1.6  # how much farther the right ventricle's base descends, in healthy adults


class Valves(NamedTuple):
    """Heights in millimeters, for each frame.

    Attributes:
        mitral, tricuspid: where the left and the right ventricle end.
        descent: how far the labeled base has moved toward the apex.
        atrial: (frames, sampled slices), those that the left ventricle has left.
    """

    mitral: np.ndarray
    tricuspid: np.ndarray
    descent: np.ndarray
    atrial: np.ndarray


def locate(anatomy: Anatomy, motion: Motion, origins: Origin, frames: np.ndarray) -> Valves:
    """From the origins and the images at the samples, with a first axis for all frames."""
    stack, heights = anatomy.stack, np.asarray(motion.axes[2], float)
    thickness, step = stack.spacing[2], heights[1] - heights[0]
    base = anatomy.base * thickness
    in_wall = (np.abs(origins.depth - 1.5) < 0.5) + 1e-9
    sources = thickness * np.average(origins.slice, axis=(2, 3), weights=in_wall)
    descent = np.array([np.interp(base + thickness / 2, z, z - heights) for z in sources])

    # A last slice that holds only part of a ventricle is mostly beyond it.
    areas = np.sum(stack.labels == CAVITY, axis=(0, 1))
    below = max(anatomy.base - max(round(10 / thickness), 1), 0)
    missing = max(1 - areas[anatomy.base] / max(areas[below], 1), 0)
    beyond = sources - base + missing * (base - below * thickness)
    sigma = 0.05 * anatomy.radius / np.array(motion.steps[:2])
    closed = np.ones(sources.shape)
    for z in np.flatnonzero(beyond.max(axis=0) > -_NEAR):
        for t, image in enumerate(ndimage.gaussian_filter(frames[:, z], (0, *sigma))):
            closed[t, z] = _closed(image, *np.array([origins.ray[t, z], origins.depth[t, z]]))
    opened = np.maximum(1 - (closed + 1e-9) / (closed[stack.reference] + 1e-9), 0)
    opened *= np.clip(1 + beyond / _NEAR, 0, 1)
    open_ended = anatomy.base == len(areas) - 1
    limit = _LIMITS[bool(open_ended and missing < _PARTIAL)]
    score = np.maximum(beyond, 0) / limit + opened / _OPEN
    atrial = np.maximum.accumulate(score > 1, axis=1)

    mitral = base + thickness / 2 - descent
    if open_ended:
        # The labels say only that the valve was at the stack's end or beyond. The last slice with
        # a ring, where the descent is greatest, shows how far.
        frame = np.abs(descent).argmax()
        seen = step * (np.sum(~atrial[frame]) - 0.5)
        mitral += (seen - mitral[frame]) * descent / (descent[frame] + 1e-6)
    last = np.flatnonzero((stack.labels == RIGHT).any((0, 1))).max(initial=0)
    tricuspid = (last + 0.5) * thickness - _TRICUSPID * descent
    return Valves(mitral, tricuspid, descent, atrial)


def _closed(image: np.ndarray, ray: np.ndarray, depth: np.ndarray) -> float:
    """The part of a slice's ring that is darker than the blood beside it."""
    sector = (ray * _SECTORS / len(ANGLES)).astype(int) % _SECTORS
    bands = [(low < depth) & (depth < high) for low, high in (_BLOOD, _RING)]
    seen = np.intersect1d(*(sector[band] for band in bands))
    if not len(seen):
        return 1.0
    blood, ring = (ndimage.median(image[band], sector[band], seen) for band in bands)
    contrast = np.asarray(blood) - ring
    return float(np.mean(contrast > _CONTRAST * max(np.percentile(contrast, 70), 0.3)))
