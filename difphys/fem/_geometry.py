"""The map from a reference element to each cell, on the host."""

import numpy as np

from difphys.fem._elements import Element


def tangents(element: Element, corners: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """The rows dx/dxi for `corners` (cells, nodes, dim), as (cells, points, element.dim, dim)."""
    # Relative coordinates keep the digits of a small cell that lies far from the origin.
    return element.gradients(xi).transpose(0, 2, 1) @ (corners - corners[:, :1])[:, None]


def oriented_measure(rows: np.ndarray) -> np.ndarray:
    """The exterior product of the tangents, as a vector whose length is the measure."""
    count, dim = rows.shape[-2:]
    if count == 0:
        return np.ones((*rows.shape[:-2], 1))
    first, last = rows[..., 0, :], rows[..., -1, :]
    if count == 1:
        return first
    if dim == 2:
        return first[..., :1] * last[..., 1:] - first[..., 1:] * last[..., :1]
    normal = np.cross(first, rows[..., 1, :])
    return normal if count == 2 else (normal * last).sum(axis=-1, keepdims=True)


def measure(rows: np.ndarray) -> np.ndarray:
    """The length, area or volume that the tangents span."""
    return np.linalg.norm(oriented_measure(rows), axis=-1)


def dual_basis(rows: np.ndarray) -> np.ndarray:
    """The rows dxi/dx, shaped like the tangents; on a surface they lie in its plane."""
    count, dim = rows.shape[-2:]
    if count <= 1:
        return rows / (rows**2).sum(axis=-1, keepdims=True)
    if dim == 2:
        return rows[..., ::-1, ::-1] * [[1, -1], [-1, 1]] / oriented_measure(rows)[..., None]
    if count == 2:
        rows = np.concatenate([rows, oriented_measure(rows)[..., None, :]], axis=-2)
    cofactors = np.cross(np.roll(rows, -1, axis=-2), np.roll(rows, -2, axis=-2))
    return cofactors[..., :count, :] / oriented_measure(rows)[..., None]


def volumes_and_centers(element: Element, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The measure and the center of mass of each cell."""
    xi, weights = element.quadrature(1 if element.is_simplex else 3)
    weights = weights * measure(tangents(element, corners, xi))
    volumes = weights.sum(axis=1)
    shares = weights @ element.values(xi) / volumes[:, None]
    return volumes, np.einsum("cn,cnd->cd", shares, corners)
