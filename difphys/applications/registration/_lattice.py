"""Points in rows along the axes of an image, and linear maps between two such sets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from difphys.base import AnyArray, active_mesh, in_slabs


@dataclass(frozen=True, eq=False)
class Lattice:
    """Node `i` lies at `origin + i * spacing`, in millimetres along the image's own axes."""

    origin: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def spanning(cls, low: np.ndarray, high: np.ndarray, shape: ArrayLike) -> "Lattice":
        """The lattice whose first and last nodes are `low` and `high`."""
        counts = np.broadcast_to(shape, low.shape)
        return cls(low, (high - low) / (counts - 1), tuple(int(n) for n in counts))

    @classmethod
    def within(cls, low: np.ndarray, high: np.ndarray, spacing: np.ndarray) -> "Lattice":
        """As many nodes as fit between `low` and `high`, centered, and at least two per axis."""
        counts = np.maximum(np.floor((high - low) / spacing + 1e-6).astype(int) + 1, 2)
        return cls((low + high - (counts - 1) * spacing) / 2, spacing, tuple(counts.tolist()))

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def end(self) -> np.ndarray:
        return self.origin + (np.array(self.shape) - 1) * self.spacing

    @property
    def matrix(self) -> np.ndarray:
        """The affine map from node index to position."""
        return homogeneous(np.diag(self.spacing), self.origin)

    def positions(self, axis: int) -> np.ndarray:
        return self.origin[axis] + self.spacing[axis] * np.arange(self.shape[axis])

    def indices_in(self, other: "Lattice") -> list[np.ndarray]:
        """For each axis, where the nodes lie among those of `other`."""
        return [(self.positions(a) - other.origin[a]) / other.spacing[a] for a in range(self.dim)]

    def padded(self, low: np.ndarray, high: np.ndarray) -> "Lattice":
        """The same nodes, continued until they cover `low` and `high`."""
        before = np.ceil(np.maximum(self.origin - low, 0) / self.spacing).astype(int)
        after = np.ceil(np.maximum(high - self.end, 0) / self.spacing).astype(int)
        shape = tuple((before + self.shape + after).tolist())
        return Lattice(self.origin - before * self.spacing, self.spacing, shape)


def homogeneous(linear: np.ndarray, shift: ArrayLike) -> np.ndarray:
    matrix = np.eye(len(linear) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = linear, shift
    return matrix


def transform(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply an affine map to points whose coordinates are on the last axis."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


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


def transposed(matrices: Sequence[AnyArray]) -> list[AnyArray]:
    return [matrix.T for matrix in matrices]


def interpolation(source: Lattice, target: Lattice, cubic: bool = False) -> list[np.ndarray]:
    """Matrices that interpolate linearly or by Catmull-Rom splines, and clamp at the ends."""
    kernel = _catmull_rom if cubic else _hat
    return [
        _rows(kernel, indices, size)
        for indices, size in zip(target.indices_in(source), source.shape, strict=True)
    ]


def blur(source: Lattice, target: Lattice, sigma: ArrayLike) -> list[np.ndarray]:
    """Matrices that take means under a Gaussian of `sigma` millimetres at the target's nodes."""
    widths = np.maximum(np.asarray(sigma) / source.spacing, 1e-3)
    matrices = interpolation(source, target, cubic=True)
    for axis, (width, size) in enumerate(zip(widths, source.shape, strict=True)):
        offsets = np.subtract.outer(np.arange(size), np.arange(size)) / width
        weights = np.exp(-0.5 * np.minimum(offsets**2, 100)) * (np.abs(offsets) <= 4)
        matrices[axis] = matrices[axis] @ (weights / weights.sum(1)[:, None]).astype(np.float32)
    return matrices


def windows(source: Lattice, centers: Lattice, sigma: ArrayLike) -> list[np.ndarray]:
    """Matrices whose rows are Gaussian windows. Columns sum to one: each node counts once."""
    widths = np.maximum(sigma, centers.spacing / 2)
    matrices = []
    for axis, width in enumerate(widths):
        offsets = np.subtract.outer(centers.positions(axis), source.positions(axis)) / width
        weights = np.exp(-0.5 * np.minimum(offsets**2, 100)) * (np.abs(offsets) <= 4)
        matrices.append((weights / weights.sum(0)).astype(np.float32))
    return matrices


def _rows(kernel: Callable[[np.ndarray], np.ndarray], indices: np.ndarray, size: int) -> np.ndarray:
    indices = np.clip(indices, 0, size - 1)
    nodes = np.floor(indices).astype(int)[:, None] + np.arange(-1, 3)
    matrix = np.zeros((len(indices), size))
    place = np.arange(len(indices))[:, None], np.clip(nodes, 0, size - 1)
    np.add.at(matrix, place, kernel(np.abs(indices[:, None] - nodes)))
    return np.where(np.abs(matrix) < 1e-9, 0, matrix).astype(np.float32)


def _hat(t: np.ndarray) -> np.ndarray:
    return np.maximum(1 - t, 0)


def _catmull_rom(t: np.ndarray) -> np.ndarray:
    return np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, -0.5 * (t - 1) * (t - 2) ** 2)
