"""The cell that holds a point, and the weights of its nodes there: NaN if there is none.

On the host, a tree of the cells' centers finds candidates. A trace tries all cells for each point.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from difphys import tolerances as tol
from difphys import tree
from difphys.base import AnyArray, kernel, namespace, while_loop
from difphys.fem._assembly import Patch
from difphys.fem._block import Block
from difphys.fem._cells import CELLS
from difphys.fem._elements import SHAPES, Shape, basis_of
from difphys.fem._geometry import dual_basis
from difphys.fem._numbering import Numbering

_NEAREST_CELLS, _TRACED_CELLS = 32, 12
_NEWTON_STEPS = 20
_BULGE = 0.25  # how far a curved cell may reach beyond its nodes, as a share of its extent
_PAIRS = 2_000_000  # of points and cells, compared at once


def _newton_step(shape: Shape, nodes: AnyArray, x: AnyArray, xi: AnyArray) -> tuple[AnyArray, ...]:
    """How far `xi` misses `x`, and its correction. `nodes` is (points, nodes, dim)."""
    miss = x - (shape.basis.values(xi)[..., None] * nodes).sum(axis=1)
    rows = (shape.basis.gradients(xi)[..., None] * nodes[:, :, None]).sum(axis=1)
    return miss, (dual_basis(rows) * miss[:, None]).sum(axis=2)


def _project(shape: Shape, nodes: AnyArray, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A reference point of each cell that comes close to `x`, and the relative gap to it."""
    xp, cell = namespace(nodes, x), CELLS[shape.cell]

    def iterate(state: tuple) -> tuple:
        xi, _, count = state
        following = cell.nearest(xi + _newton_step(shape, nodes, x, xi)[1])
        return following, abs(following - xi).max(initial=0), count + 1

    most, least = 1 if shape.basis.is_affine else _NEWTON_STEPS, tree.epsilon(x) ** tol.RANK
    start = (
        xp.repeat(cell.center.astype(x.dtype), len(x), axis=0),
        xp.ones((), x.dtype),
        xp.int32(0),
    )
    xi = while_loop(lambda s: (s[1] > least) & (s[2] < most), iterate, start, xp is jnp)[0]
    miss = _newton_step(shape, nodes, x, xi)[0]
    return xi, xp.linalg.norm(miss, axis=1) / xp.ptp(nodes, axis=1).max(axis=1)


def _padded(nodes: AnyArray, weights: AnyArray, numbering: Numbering) -> tuple[AnyArray, AnyArray]:
    xp, widths = namespace(weights), ((0, 0), (0, max(map(len, numbering.nodes)) - nodes.shape[1]))
    return xp.pad(nodes, widths, mode="edge"), xp.pad(weights, widths)


def locate_on_host(
    numbering: Numbering, x: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    search = _Search(numbering, x, tolerance)
    search.run()
    return search.nodes, np.where(search.gap[:, None] <= tolerance, search.weights, np.nan)


class _Search:
    """The best cell so far for each point, as its nodes and their weights."""

    def __init__(self, numbering: Numbering, x: np.ndarray, tolerance: float):
        self.numbering, self.mesh = numbering, numbering.layout("A `Probe`").mesh
        self.x, self.tolerance = x, tolerance
        self.nodes = np.zeros((len(x), max(map(len, numbering.nodes))), dtype=int)
        self.weights, self.gap = np.zeros(self.nodes.shape), np.full(len(x), np.inf)

    def run(self) -> None:
        centers = KDTree(self.mesh.centers)
        for rank in range(1, min(_NEAREST_CELLS, self.mesh.num_cells) + 1):
            # A loose tolerance must not settle for a neighbor of the cell that holds the point.
            if not len(pending := np.flatnonzero(self.gap > min(self.tolerance, 1e-12))):
                return
            self._try(pending, centers.query(self.x[pending], [rank])[1][:, 0])
        if len(pending := np.flatnonzero(self.gap > self.tolerance)):
            self._try_all_cells(pending)

    def _try_all_cells(self, pending: np.ndarray) -> None:
        """Among stretched cells, the center of the right one can be far down the list."""
        nodes = [self.mesh.points[block] for block in self.mesh.cells.values()]
        lower = np.concatenate([c.min(axis=1) for c in nodes])
        upper = np.concatenate([c.max(axis=1) for c in nodes])
        share = self.tolerance + _BULGE * (self.mesh.order > 1)
        margin = share * (upper - lower).max(axis=1, keepdims=True)
        lower, upper = lower - margin, upper + margin
        for point in pending:
            cells = np.flatnonzero(
                ((lower <= self.x[point]) & (self.x[point] <= upper)).all(axis=1)
            )
            self._try(np.full(len(cells), point), cells)
            if self.gap[point] > self.tolerance:
                return

    def _try(self, points: np.ndarray, cells: np.ndarray) -> None:
        start, numbering = 0, self.numbering
        for (kind, block), table in zip(self.mesh.cells.items(), numbering.nodes, strict=True):
            here = (start <= cells) & (cells < start + len(block))
            which, own, shape = points[here], cells[here] - start, SHAPES[kind]
            start, nodes = start + len(block), self.mesh.points[block[own]]
            xi, gap = _project(shape, nodes - nodes[:, :1], self.x[which] - nodes[:, 0])
            np.fmin.at(self.gap, which, gap)
            best = gap == self.gap[which]
            weights = basis_of(numbering.element, shape.cell).values(xi[best])
            found = _padded(np.asarray(table).T[own[best]], weights, numbering)
            self.nodes[which[best]], self.weights[which[best]] = found


@kernel
def locate_traced(
    patches: tuple[Patch, ...], numbering: Numbering, x: AnyArray, tolerance: float
) -> tuple[Array, Array]:
    x = jnp.asarray(x, patches[0][0].origin.dtype)
    found = [_in_block(block, numbering, x) for (block,) in patches]
    nodes, weights, gaps = (jnp.stack(parts) for parts in zip(*found, strict=True))
    best = jnp.argmin(gaps, axis=0), jnp.arange(len(x))
    inside = gaps[best] <= max(tolerance, tree.epsilon(x) ** tol.SOLVED)
    return nodes[best], weights[best] * jnp.where(inside, 1, jnp.nan)[:, None].astype(x.dtype)


def _in_block(block: Block, numbering: Numbering, x: Array) -> tuple[Array, Array, Array]:
    shape = block.rule.shape
    origin, offsets = block.origin.T, block.offsets.transpose(2, 0, 1)
    batch = max(_PAIRS // block.size, 1)
    cell, xi, gap = _best_cells(shape, *jax.lax.stop_gradient((origin, offsets, x)), batch)
    nodes, target = offsets[cell], x - origin[cell]
    target -= jax.lax.stop_gradient(_newton_step(shape, nodes, target, xi)[0])
    # From the answer, Newton's steps change no value, and make the first derivatives right: one
    # step the first, and two the first three.
    for _ in range(1 if shape.basis.is_affine else 2):
        xi = xi + _newton_step(shape, nodes, target, xi)[1]
    weights = basis_of(numbering.element, shape.cell).values(xi)
    return *_padded(numbering.nodes[block.number].T[cell], weights, numbering), gap


def _best_cells(shape: Shape, origin: Array, offsets: Array, x: Array, batch: int) -> tuple:
    cell = CELLS[shape.cell]
    center = jnp.broadcast_to(cell.center.astype(x.dtype), (len(origin), cell.dim))
    extent = jnp.ptp(offsets, axis=1).max(axis=1)

    def one(point: Array) -> tuple:
        # As if each cell were affine. Off a surface, the point is also missed across it.
        miss, step = _newton_step(shape, offsets, point - origin, center)
        outside = jnp.abs(center + step - cell.nearest(center + step)).sum(axis=1)
        score = outside + 1e-2 * jnp.linalg.norm(miss, axis=1) / extent
        near = jax.lax.top_k(-score, min(_TRACED_CELLS, len(origin)))[1]
        xi, gaps = _project(shape, offsets[near], point - origin[near])
        best = jnp.argmin(gaps := jnp.nan_to_num(gaps, nan=jnp.inf))
        return near[best], xi[best], gaps[best]

    return jax.lax.map(one, x, batch_size=min(batch, max(len(x), 1)))
