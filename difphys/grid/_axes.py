"""Linear maps that act along each axis of an image by itself, and boxes around masks."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy import ndimage

from difphys.base import AnyArray, active_mesh, in_slabs


def along_axes(matrices: Sequence[AnyArray], field: AnyArray) -> AnyArray:
    """Apply one matrix along each axis of a scalar field, in NumPy or in JAX.

    Each product takes the first axis and leaves it last, so nothing is ever transposed in memory.
    """
    if isinstance(field, jax.Array) and active_mesh(field) is not None:
        return _along_split_axes(matrices, field)
    with jax.default_matmul_precision("highest"):
        for matrix in matrices:
            field = field.reshape(matrix.shape[1], -1).T @ matrix.T
    return field.reshape([matrix.shape[0] for matrix in matrices])


def _along_split_axes(matrices: Sequence[AnyArray], field: jax.Array) -> jax.Array:
    """Devices exchange the field along its first axis, so that is done while it is smallest."""
    grows = math.prod(len(matrix) for matrix in matrices) > field.size
    for axis in range(len(matrices))[:: 1 if grows else -1]:
        product = jnp.tensordot(matrices[axis], in_slabs(field), (1, axis), precision="highest")
        field = jnp.moveaxis(product, 0, axis)
    return in_slabs(field)


def interpolation_matrix(
    positions: ArrayLike, nodes: np.ndarray, cubic: bool = False
) -> sp.csr_array:
    """(positions, nodes): linear or by Catmull-Rom splines, and constant beyond the ends."""
    size = len(nodes)
    place = np.interp(np.asarray(positions), nodes, np.arange(size))[:, None]
    near = np.floor(place).astype(int) + np.arange(-cubic, 2 + cubic)
    t = np.abs(place - near)
    weights = 1 - t
    if cubic:
        weights = np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, -0.5 * (t - 1) * (t - 2) ** 2)
    kept = np.abs(weights) >= 1e-9
    entries = np.nonzero(kept)[0], np.clip(near[kept], 0, size - 1)
    return sp.csr_array((weights[kept], entries), (len(place), size))


def averaging_matrix(edges: np.ndarray, size: int) -> sp.csr_array:
    """(intervals, pixels): the mean between consecutive `edges`, where pixel i spans i to i + 1.
    The first and the last pixel go on for ever."""
    bounds = np.hstack([-np.inf, np.arange(1, size), np.inf])
    overlaps = np.diff(np.clip(bounds, edges[:-1, None], edges[1:, None]))
    return sp.csr_array(overlaps / np.diff(edges)[:, None])


def nearest_known(known: np.ndarray, spacing: ArrayLike | None = None) -> tuple[np.ndarray, ...]:
    """An index that gives each place the value at the nearest one that is `known`."""
    return tuple(ndimage.distance_transform_edt(~known, spacing, False, return_indices=True))


def extent(mask: np.ndarray, spacing: ArrayLike = 1, margin: ArrayLike = 0) -> tuple[slice, ...]:
    """The part of an array within `margin` of a mask's bounding box."""
    (tight,) = ndimage.find_objects(mask.astype(np.uint8))
    pads = np.broadcast_to(np.ceil(np.divide(margin, spacing)), mask.ndim).astype(int)
    return tuple(
        slice(max(part.start - pad, 0), min(part.stop + pad, size))
        for part, pad, size in zip(tight, pads.tolist(), mask.shape, strict=True)
    )
