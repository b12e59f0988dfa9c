"""Host-side helpers along the axes of an image: boxes around masks, and linear weights."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage


def extent(mask: np.ndarray, spacing: ArrayLike = 1, margin: ArrayLike = 0) -> tuple[slice, ...]:
    """The part of an array within `margin` of a mask's bounding box."""
    (tight,) = ndimage.find_objects(mask.astype(np.uint8))
    pads = np.broadcast_to(np.ceil(np.divide(margin, spacing)), mask.ndim).astype(int)
    return tuple(
        slice(max(part.start - pad, 0), min(part.stop + pad, size))
        for part, pad, size in zip(tight, pads.tolist(), mask.shape, strict=True)
    )


def hats(positions: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Each node's piecewise linear function at each position, (positions, nodes)."""
    place = np.interp(positions, nodes, np.arange(len(nodes)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(nodes))), 0)
