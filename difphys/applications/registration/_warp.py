"""Applying a displacement field to images, label maps and points."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import ndimage

from difphys.applications.registration._lattice import transform
from difphys.base import AnyArray, kernel
from difphys.errors import InputError
from difphys.grid import Image, interpolate


class Field(NamedTuple):
    """A vector at each voxel, as `read_field` returns it and `write_field` takes it.

    `vectors` has shape `(dim, *shape)`, in RAS millimetres. `affine` maps voxel index to world.
    """

    vectors: np.ndarray
    affine: np.ndarray


def warp_image(
    image: Image, field: tuple[np.ndarray, np.ndarray], *, labels: bool = False
) -> Image:
    """`image(x + field(x))` on the field's grid, and zero where that lies outside the image.

    A registration's `displacement` brings an image from the moving to the fixed space, and its
    `inverse` the other way. The image may have any grid. Interpolation is linear, or takes the
    nearest voxel and keeps the dtype if `labels`.
    """
    vectors, affine = _checked(field, image.dim, "The image is")
    return _pull(image, vectors.shape[1:], affine, vectors, labels)


def resample(image: Image, like: Image, *, labels: bool = False) -> Image:
    """The image on the grid of `like`, placed by the two headers alone."""
    if image.dim != like.dim:
        raise InputError(f"A {image.dim}D image cannot be put on a {like.dim}D grid.")
    if image.shape == like.shape and np.array_equal(image.affine, like.affine):
        return Image(image.data if labels else image.data.astype(np.float32), like.affine)
    return _pull(image, like.shape, like.affine, None, labels)


def warp_points(points: ArrayLike, field: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """`x + field(x)` for points of shape `(..., dim)` in RAS millimetres.

    Points travel against images: `displacement` takes them from the fixed to the moving space,
    and `inverse` from the moving to the fixed. A point outside the field's grid gives NaN.
    """
    positions = np.atleast_1d(np.asarray(points, float))
    vectors, affine = _checked(field, positions.shape[-1], "The points are")
    flat = positions.reshape(-1, len(vectors))
    index = transform(np.linalg.inv(affine), flat)
    inside = ((index >= -0.5) & (index <= np.array(vectors.shape[1:]) - 0.5)).all(1)
    at = np.where(inside[:, None], index, 0).T
    moves = [ndimage.map_coordinates(v, at, float, order=1, mode="nearest") for v in vectors]
    return np.where(inside[:, None], flat + np.stack(moves, 1), np.nan).reshape(positions.shape)


def dice(first: Image, second: Image) -> dict[int, float]:
    """The Dice coefficient of each label other than 0 that occurs in either map.

    It is counted on the grid of `first`, onto which `second` is resampled if it has another.
    """
    a, b = first.data.ravel("F"), resample(second, first, labels=True).data.ravel("F")
    labeled = (a != 0) | (b != 0)
    a, b = a[labeled], b[labeled]
    labels = np.union1d(np.unique(a), np.unique(b))
    if not np.array_equal(labels, np.round(labels)):
        raise InputError("A label map holds whole numbers only.")
    in_a, in_b, in_both = (
        np.bincount(np.searchsorted(labels, x), minlength=len(labels)) for x in (a, b, a[a == b])
    )
    scores = 2 * in_both / (in_a + in_b)
    return {int(label): float(s) for label, s in zip(labels, scores, strict=True) if label}


def mapped_nodes(matrix: Array, shape: Sequence[int]) -> list[Array]:
    """An affine map applied to the indices of every node, as one array per coordinate."""
    nodes = jnp.indices(shape, matrix.dtype, sparse=True)
    return [sum((row[a] * n for a, n in enumerate(nodes)), row[-1]) for row in matrix[: len(shape)]]


def combine(matrix: Array, vectors: Array | Sequence[Array]) -> list[Array]:
    """A small matrix times a vector field, written out so that it fuses with what follows."""
    return [
        sum((row[a] * vectors[a] for a in range(1, len(vectors))), row[0] * vectors[0])
        for row in matrix
    ]


def determinant(field: list[Array], to_index: Array) -> Array:
    """Of the map that displaces by `field`, by central differences, one-sided on the faces."""
    m = [combine(to_index.T, jnp.gradient(part)) for part in field]
    for axis, row in enumerate(m):
        row[axis] += 1
    if len(m) == 2:
        return m[0][0] * m[1][1] - m[0][1] * m[1][0]
    a, b, c = (m[1][j - 2] * m[2][j - 1] - m[1][j - 1] * m[2][j - 2] for j in range(3))
    return m[0][0] * a + m[0][1] * b + m[0][2] * c


def is_inside(points: Sequence[Array], shape: Sequence[int]) -> Array:
    """As in ITK, an image extends half a voxel beyond its outer nodes."""
    inside = jnp.array(True)
    for position, size in zip(points, shape, strict=True):
        inside &= (position >= -0.5) & (position < size - 0.5)
    return inside


def reverse_grid(vectors: np.ndarray) -> np.ndarray:
    """A view of a vector field with the axes of its grid in reverse order."""
    return vectors.transpose(0, *range(vectors.ndim - 1, 0, -1))


def _checked(field: tuple[np.ndarray, np.ndarray], dim: int, subject: str) -> Field:
    vectors, affine = np.asarray(field[0]), np.asarray(field[1], float)
    if vectors.ndim not in (3, 4) or len(vectors) != vectors.ndim - 1:
        raise InputError(f"A field has the shape (dim, *grid), not {vectors.shape}.")
    if len(vectors) != dim:
        raise InputError(f"{subject} {dim}D but the field is {len(vectors)}D.")
    return Field(vectors, Image(vectors[0], affine).affine)


def _pull(
    image: Image,
    shape: tuple[int, ...],
    affine: np.ndarray,
    vectors: np.ndarray | None,
    labels: bool,
) -> Image:
    # Files store x fastest, so all grids are reversed on the way in and out: no data move.
    order = [*reversed(range(image.dim)), image.dim]
    to_index = np.linalg.inv(image.affine[:, order])
    matrices = (to_index @ affine[:, order]).astype("f"), to_index[:-1, :-1].astype("f")
    moves = None if vectors is None else reverse_grid(vectors).astype(np.float32, copy=False)
    data, table = image.data.T, None
    if not labels:
        data = data.astype(np.float32, copy=False)
    elif data.dtype.itemsize > 4:
        # JAX may be limited to 32 bits, so such labels travel as their ranks.
        table = np.union1d(data, np.zeros(1, data.dtype))
        data = np.searchsorted(table, data).astype(np.int32)
    fill = np.array(0 if table is None else np.searchsorted(table, 0), data.dtype)
    result = np.asarray(_sample(data, fill, *matrices, moves, shape[::-1], 0 if labels else 1))
    return Image((result if table is None else table[result]).T, affine)


@kernel
def _sample(
    data: AnyArray,
    fill: AnyArray,
    matrix: AnyArray,
    to_index: AnyArray,
    moves: AnyArray | None,
    shape: tuple[int, ...],
    order: int,
) -> Array:
    points = mapped_nodes(matrix, shape)
    if moves is not None:
        points = [p + move for p, move in zip(points, combine(to_index, moves), strict=True)]
    return jnp.where(is_inside(points, data.shape), interpolate(data, points, order, "clamp"), fill)
