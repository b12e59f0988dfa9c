"""The heart and its surroundings as one linear elastic body, on a graded box of hexahedra."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from difphys import fem
from difphys._errors import InputError
from difphys.applications.cardiac._stack import WALL, Stack
from difphys.grid._axes import extent, hats
from difphys.linalg import SparseLU, SparseMatrix

# Young's modulus, relative to the wall's, and Poisson's ratio: surroundings, right ventricle,
# myocardium and left ventricle. A higher ratio would lock these elements.
_YOUNG = np.array([0.05, 0.04, 1.0, 0.05])
_POISSON = np.array([0.1, 0.0, 0.4, 0.0])
# Blood resists no shear, so nothing would make the plane of the valves descend with the wall. A
# tension within the slices does, as in a membrane.
_MEMBRANE = np.array([0.0, 1.0, 0.0, 2.0])
_MOST_LAYERS = 14
_GROWTH, _LARGEST = 1.4, 3.0  # of the cells away from the left ventricle, relative to those in it
_BATCH = 128


class Body:
    """Its sides are held, and its ends are free. Arrays on nodes and cells have the axes x, y, z.

    Attributes:
        axes: the nodes' positions along each axis.
    """

    def __init__(self, stack: Stack, cells: int):
        self.stack = stack
        tight = extent(stack.labels >= WALL)
        spans = [axis[[p.start, p.stop - 1]] for axis, p in zip(stack.axes, tight, strict=True)]
        size = max(np.ptp(spans[0]), np.ptp(spans[1])) / cells
        self.axes = [_graded(spans[a], stack.axes[a][-1], size) for a in (0, 1)]
        # One more layer at each end, where the heart goes on as it is in the last slice.
        last = stack.axes[2][-1]
        levels = np.linspace(0, last, min(len(stack.axes[2]), _MOST_LAYERS))
        self.axes.append(np.concatenate([[-levels[1]], levels, [last + levels[1]]]))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @functools.cached_property
    def points(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, 3)

    def interpolation(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each axis, the matrix from the nodes to these positions."""
        return [hats(at, nodes) for at, nodes in zip(axes, self.axes, strict=True)]

    @functools.cached_property
    def _overlaps(self) -> sp.csr_array:
        """The volume that each cell shares with each voxel. The outermost voxels have no end."""
        factors = []
        for nodes, centers in zip(self.axes, self.stack.axes, strict=True):
            edges = np.concatenate([[-np.inf], (centers[1:] + centers[:-1]) / 2, [np.inf]])
            factors.append(np.diff(np.clip(nodes[:, None], edges[:-1], edges[1:]), axis=0))
        return _kron(factors)

    def force(self, voxels: tuple, weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The loads (nodes, 3, columns) of the force densities `weights[:, column] * vectors`."""
        spread = self._at_centers(None).T @ self._of(voxels)
        return np.stack([spread @ (weights * vectors[:, [i]]) for i in range(3)], axis=1)

    def stress(self, voxels: tuple, weights: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        """The same for tensions, (voxels, 3, 3)."""
        overlaps = self._of(voxels)
        spreads = [self._at_centers(a).T @ overlaps for a in range(3)]
        rows = (
            sum(spread @ (weights * tensors[:, i, [a]]) for a, spread in enumerate(spreads))
            for i in range(3)
        )
        return -np.stack(list(rows), axis=1)

    def _of(self, voxels: tuple) -> sp.csr_array:
        """The overlaps with these voxels, weakened as much as each cell's mixture is."""
        overlaps = self._overlaps[:, np.ravel_multi_index(voxels, self.stack.labels.shape)]
        return sp.diags_array(self._young / self._mean(_YOUNG)) @ overlaps

    def _mean(self, by_label: np.ndarray) -> np.ndarray:
        return self._overlaps @ by_label[self.stack.labels.ravel()] / self._overlaps.sum(axis=1)

    @functools.cached_property
    def _young(self) -> np.ndarray:
        """A geometric mean. With a plain one, a trace of wall would make a cell rigid, and the
        blood beside it would fold."""
        return np.exp(self._mean(np.log(_YOUNG)))

    def _at_centers(self, derivative: int | None) -> sp.csr_array:
        """From the nodes to each cell's mean, or to its mean slope along an axis."""
        factors = []
        for axis, nodes in enumerate(self.axes):
            difference = np.diff(np.eye(len(nodes)), axis=0)
            slope = difference / np.diff(nodes)[:, None]
            factors.append(slope if axis == derivative else np.abs(difference) / 2)
        return _kron(factors)

    def stiffness(self) -> SparseMatrix:
        """With the rows and columns of the held nodes cleared."""
        ratio = self._mean(_POISSON)
        shear = self._young / (2 * (1 + ratio))
        moduli = np.transpose([2 * shear * ratio / (1 - 2 * ratio), shear, self._mean(_MEMBRANE)])
        # `box` counts x fastest, so its axes are these in reverse.
        nx, ny, nz = (n - 1 for n in self.shape)
        box = fem.box(nz, ny, nx, element="hexahedron")
        cells = box.cells["hexahedron"][:, [4, 5, 6, 7, 0, 1, 2, 3]]
        space = fem.Space(fem.Mesh(self.points, {"hexahedron": cells}))
        matrix = space.matrix(_hooke, fem.per_cell(moduli.astype(np.float32)), components=3)
        rows, columns = np.asarray(matrix.pattern.rows), np.asarray(matrix.pattern.columns)
        free = self._free().repeat(3)
        kept = (free[rows] & free[columns]) | (rows == columns)
        return SparseMatrix(matrix.pattern, kept * np.asarray(matrix.values))

    def _free(self) -> np.ndarray:
        free = np.zeros(self.shape, bool)
        free[1:-1, 1:-1] = True
        return free.ravel()

    def respond(self, loads: np.ndarray) -> np.ndarray:
        """The displacements under loads (nodes, 3, columns), from one factorization."""
        matrix, count = self.stiffness(), loads.shape[2]
        solver = SparseLU().analyze(matrix.pattern)
        factors = solver.factor(matrix)
        rows = np.zeros((-(-count // _BATCH) * _BATCH, matrix.shape[0]), np.float32)
        rows[:count] = (loads * self._free()[:, None, None]).reshape(-1, count).T
        for batch in rows.reshape(-1, _BATCH, matrix.shape[0]):
            batch[:] = eqx.filter_jit(SparseLU.solve_many)(solver, matrix, factors, batch)
        if not np.isfinite(rows).all():
            raise InputError("The label map gives a body whose equations cannot be solved.")
        return rows[:count].T.reshape(loads.shape)


def _hooke(u: fem.Field, v: fem.Field, lame: Array) -> Array:
    volumetric = lame[0] * jnp.trace(u.grad) * jnp.trace(v.grad)
    membrane = lame[2] * jnp.sum(u.grad[2, :2] * v.grad[2, :2])
    return volumetric + membrane + lame[1] * jnp.sum((u.grad + u.grad.T) * v.grad)


def _kron(factors: Sequence[np.ndarray]) -> sp.csr_array:
    return functools.reduce(functools.partial(sp.kron, format="csr"), map(sp.csr_array, factors))


def _graded(span: np.ndarray, end: float, size: float) -> np.ndarray:
    """Even within the span and a cell beyond it, and ever wider from there to 0 and to `end`."""
    count = int(np.ceil(np.ptp(span) / size - 1e-6)) + 2
    even = span.mean() + size * (np.arange(count + 1) - count / 2)

    def outward(room: float) -> np.ndarray:
        distances = size * np.cumsum(np.minimum(_GROWTH ** np.arange(1, 100), _LARGEST))
        distances = distances[: max(int(np.searchsorted(distances, room)), 1) + 1]
        return distances * max(room / distances[-1], 0.5)

    return np.concatenate(
        [even[0] - outward(even[0])[::-1], even, even[-1] + outward(end - even[-1])]
    )
