"""Images with a known answer."""

import numpy as np

from difphys.applications.chemokine._models import Params, intensity, steady
from difphys.applications.chemokine._tissue import Tissue

# A trunk and three branches, from point to point in fractions of the image's width and height.
_SEGMENTS = np.array(
    [
        [[0.45, 1.00], [0.48, 0.60]],
        [[0.48, 0.60], [0.25, 0.35]],
        [[0.25, 0.35], [0.20, 0.18]],
        [[0.48, 0.60], [0.72, 0.42]],
    ]
)


def vessel(shape: tuple[int, int], pixel_size: float, width: float = 10.0) -> np.ndarray:
    """The mask of a branching vessel that is `width` micrometers wide."""
    centers = (np.moveaxis(np.indices(shape)[::-1], 0, -1) + 0.5) * pixel_size
    inside = np.zeros(shape, bool)
    for start, end in _SEGMENTS * shape[::-1] * pixel_size:
        along = np.clip((centers - start) @ (end - start) / np.sum((end - start) ** 2), 0, 1)
        nearest = start + along[..., None] * (end - start)
        inside |= np.linalg.norm(centers - nearest, axis=-1) <= width / 2
    return inside


def simulate(tissue: Tissue, params: Params, seed: int = 0) -> np.ndarray:
    """The image of the steady state, with log-normal noise."""
    clean = np.asarray(intensity(steady(tissue)(dict(params)), params, tissue))
    return clean * np.random.default_rng(seed).lognormal(0, params["noise"], clean.shape)
