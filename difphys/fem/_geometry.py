"""The map from a reference cell to each cell of a mesh, in NumPy or in JAX."""

import numpy as np

from difphys.base import AnyArray, namespace
from difphys.fem._cells import CELLS, Cell
from difphys.fem._elements import Basis, Lagrange, Shape


def tangents(element: Cell | Basis, corners: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """The rows dx/dxi for `corners` (cells, nodes, dim), as (cells, points, element.dim, dim)."""
    # Relative coordinates keep the digits of a small cell that lies far from the origin.
    return element.gradients(xi).transpose(0, 2, 1) @ (corners - corners[:, :1])[:, None]


def oriented_measure(rows: AnyArray) -> AnyArray:
    """The exterior product of the tangents, as a vector whose length is the measure."""
    count, dim = rows.shape[-2:]
    if count == 0:
        return np.ones((*rows.shape[:-2], 1))
    first, last = rows[..., 0, :], rows[..., -1, :]
    if count == 1:
        return first
    if dim == 2:
        return first[..., :1] * last[..., 1:] - first[..., 1:] * last[..., :1]
    normal = namespace(rows).cross(first, rows[..., 1, :])
    return normal if count == 2 else (normal * last).sum(axis=-1, keepdims=True)


def measure(rows: AnyArray) -> AnyArray:
    """The length, area or volume that the tangents span."""
    oriented = oriented_measure(rows)
    if oriented.shape[-1] == 1:
        return abs(oriented[..., 0])
    return namespace(rows).linalg.norm(oriented, axis=-1)


def dual_basis(rows: AnyArray) -> AnyArray:
    """The rows dxi/dx, shaped like the tangents; on a surface they lie in its plane."""
    xp, (count, dim) = namespace(rows), rows.shape[-2:]
    if count <= 1:
        return rows / (rows**2).sum(axis=-1, keepdims=True)
    if dim == 2:
        signs = np.array([[1, -1], [-1, 1]], rows.dtype)
        return rows[..., ::-1, ::-1] * signs / oriented_measure(rows)[..., None]
    if count == 2:
        rows = xp.concatenate([rows, oriented_measure(rows)[..., None, :]], axis=-2)
    cofactors = xp.cross(xp.roll(rows, -1, axis=-2), xp.roll(rows, -2, axis=-2))
    return cofactors[..., :count, :] / oriented_measure(rows)[..., None]


def volumes_and_centers(shape: Shape, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The measure and the center of mass of each cell, from the positions of its nodes."""
    cell = CELLS[shape.cell]
    functions: Cell | Basis = cell if shape.degree == 1 else shape.basis
    xi, weights = cell.quadrature(5 if shape.degree > 1 else 1 if cell.is_simplex else 3)
    weights = weights * measure(tangents(functions, nodes, xi))
    volumes = weights.sum(axis=1)
    shares = weights @ functions.values(xi) / volumes[:, None]
    return volumes, np.einsum("cn,cnd->cd", shares, nodes)


def probing_points(shape: Shape) -> np.ndarray:
    """Reference points at which a cell that folds would show it. The center comes first."""
    cell = CELLS[shape.cell]
    if shape.basis.is_affine:
        return cell.center
    others = shape.basis.nodes if shape.degree == 1 else Lagrange(4).nodes(shape.cell)
    # Just inside, since a straight angle is allowed.
    return np.vstack([cell.center, cell.center + (others - cell.center) * (1 - 1e-3)])


def folds(oriented: AnyArray) -> AnyArray:
    """From the oriented measure at the `probing_points`, as (cells, points, parts)."""
    middle = oriented[:, :1] / abs(oriented[:, :1]).max(axis=2, keepdims=True)
    return ~((oriented * middle).sum(axis=2) > 0).all(axis=1)
