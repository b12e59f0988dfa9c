"""Points in rows along the axes of an image, and linear maps between two such sets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from difphys.base import AnyArray
from difphys.grid import interpolation_matrix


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


def transposed(matrices: Sequence[AnyArray]) -> list[AnyArray]:
    return [matrix.T for matrix in matrices]


def interpolation(source: Lattice, target: Lattice, cubic: bool = False) -> list[np.ndarray]:
    """Matrices that interpolate linearly or by Catmull-Rom splines, and clamp at the ends."""
    return [
        interpolation_matrix(indices, np.arange(size), cubic).toarray().astype(np.float32)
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
