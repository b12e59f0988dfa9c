"""Corrects a displacement so that its discrete determinant is one, by Moser's iteration.

The flow of a velocity without divergence keeps volumes, but its discretization does not quite.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.applications.registration._warp import combine, determinant
from difphys.base import AnyArray, kernel
from difphys.grid import fft_size

TOLERANCE = 0.01
_AIM, _MAX_STEPS = TOLERANCE / 2, 30
_DAMPING = 0.1
_PADDING = 8  # voxels, which take up the volume that the image as a whole has gained or lost


def isochoric(field: Array, affine: np.ndarray, ratio: float) -> tuple[Array, Array]:
    """The field in world millimeters on a grid with this affine, and its determinant. `ratio` is
    the determinant of the map's affine part, which is kept."""
    axes = affine[:-1, :-1].astype("f")
    to_index = np.linalg.inv(axes)
    best = None
    for _ in range(_MAX_STEPS):
        volumes, improved = _step(field, axes, to_index, np.float32(ratio))
        error = float(jnp.abs(volumes / ratio - 1).max())
        if best is None or error < best[0]:
            best = error, field, volumes
        if not _AIM < error < 2 * best[0]:
            break
        field = improved
    assert best is not None
    return best[1:]


@kernel
def _step(
    field: AnyArray, axes: AnyArray, to_index: AnyArray, ratio: AnyArray
) -> tuple[Array, Array]:
    """Precede the map by a small potential flow, whose divergence makes up for the volumes."""
    volumes = determinant(list(field), to_index)
    shape = [fft_size(size + _PADDING) for size in volumes.shape]
    frequencies = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    angles = np.meshgrid(
        *(2 * np.pi * f.astype("f") for f in frequencies), indexing="ij", sparse=True
    )
    slopes, inside = [jnp.sin(angle) for angle in angles], tuple(map(slice, volumes.shape))
    # Central differences hardly see the shortest waves, which would be overcorrected.
    symbol = sum(jnp.sin(a) ** 2 + _DAMPING * (1 - jnp.cos(a)) ** 2 for a in angles)
    modes = jnp.fft.rfftn(1 / jnp.clip(volumes / ratio, 0.5, 2) - 1, shape)
    potential = modes / (symbol + 1e-6)
    moves = [jnp.fft.irfftn(-1j * slope * potential, shape)[inside] for slope in slopes]
    changes = [
        straight + sum(g * move for g, move in zip(jnp.gradient(part), moves, strict=True))
        for part, straight in zip(field, combine(axes, moves), strict=True)
    ]
    return volumes, field + jnp.stack(changes)
