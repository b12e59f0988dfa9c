"""Smooths a displacement on the host, at the few voxels where its map folds."""

import itertools

import numpy as np

_MAX_SWEEPS = 50


def unfolded(
    field: np.ndarray, to_index: np.ndarray, where: np.ndarray, least: float
) -> tuple[np.ndarray, int]:
    """The field, and the number of voxels whose determinant is still at most `least`.

    `where` has the indices of such voxels as columns, and `to_index` takes vectors to voxels.
    """
    field = np.array(field) if where.size else field
    for _ in range(_MAX_SWEEPS):
        if not where.size:
            break
        near = _around(where, field.shape[1:])
        before, after, spans = _neighbors(field, near)
        middles = np.where(spans == 2, (before + after) / 2, field[:, *near])
        field[:, *near] = (field[:, *near] + middles.mean(axis=0)) / 2
        near = _around(near, field.shape[1:])
        before, after, spans = _neighbors(field, near)
        slopes = ((after - before) / spans).T @ to_index
        where = near[:, ~(np.linalg.det(np.eye(len(field)) + slopes) > least)]
    return field, where.shape[1]


def _around(where: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=len(shape))))
    near = np.ravel_multi_index(tuple(where[:, None] + offsets.T[..., None]), shape, mode="clip")
    return np.array(np.unravel_index(np.unique(near), shape))


def _neighbors(field: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vectors before and after, as (axis, component, voxel), and the voxels between them."""
    steps, last = np.eye(len(field), dtype=int)[..., None], np.array(field.shape[1:])[:, None] - 1
    low, high = np.maximum(where - steps, 0), np.minimum(where + steps, last)
    before, after = (np.array([field[:, *index] for index in side]) for side in (low, high))
    return before, after, (high - low).sum(axis=1, keepdims=True)
