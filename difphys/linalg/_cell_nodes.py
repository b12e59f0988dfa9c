"""The nodes that cells couple, found from the unknowns of their marked arrays."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from difphys.linalg._block_matrix import (
    Interpolation,
    Nodal,
    Part,
)
from difphys.linalg._cell_marks import Nodes
from difphys.linalg._cellwise import Cells, CellStructure, incidence
from difphys.linalg._sparse import index_array


class _Side(NamedTuple):
    """One array among a group's inputs or outputs."""

    field: int
    start: int  # among the group's stacked rows
    components: int
    nodes: np.ndarray  # (nodes of one, cells), or -1
    kind: Nodes | None

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.nodes) * self.components)

    @property
    def span(self) -> tuple[int, int]:
        return self.rows.start, self.rows.stop

    @property
    def is_displacement(self) -> bool:
        return self.kind is not None and self.kind.dim == self.components > 1


class NodeStructure:
    """Which nodes the cells couple.

    Attributes:
        sides: each group's outputs and inputs.
        ends: the pairs of those that are coupled.
    """

    def __init__(
        self,
        fields: list[Nodal],
        sides: list[tuple[list[_Side], list[_Side]]],
        couplings: list[np.ndarray],
    ):
        self.fields, self.sides, self._couplings = fields, sides, couplings
        self.ends = [
            [(a, b) for a, b in itertools.product(*own) if coupling[a.rows, b.rows].any()]
            for own, coupling in zip(sides, couplings, strict=True)
        ]
        self.graphs: dict[Part, sp.csr_array] = {}
        for pair in itertools.chain(*self.ends):
            rows, columns = (incidence(side.nodes, fields[side.field].nodes) for side in pair)
            part = pair[0].field, pair[1].field
            self.graphs[part] = self.graphs.get(part, 0) + rows.T.tocsr() @ columns

    @classmethod
    def of(cls, structure: CellStructure, sizes: Sequence[int]) -> "NodeStructure | None":
        """None unless each marked array holds whole nodes of one of the arrays of these `sizes`."""
        starts, widths, sides = np.cumsum([0, *sizes]), dict[int, int](), []
        for cells in structure.cells:
            outputs, inputs = (_sides(cells, k, starts, widths) for k in (1, 0))
            if outputs is None or inputs is None:
                return None
            sides.append((outputs, inputs))
        fields = [Nodal(size // widths.get(k, 1), widths.get(k, 1)) for k, size in enumerate(sizes)]
        return cls(fields, sides, [cells.coupling for cells in structure.cells])

    def divides(self, count: int) -> bool:
        """Whether it is of a single field, whose cells can be cut into so many equal parts."""
        return len(self.fields) == 1 and not any(
            own[0].nodes.shape[1] % count for own, _ in self.sides
        )

    def piece(self, k: int, count: int, local: np.ndarray, fields: list[Nodal]) -> "NodeStructure":
        """One of those parts, with `local` numbers for the nodes."""

        def own(sides: list[_Side]) -> list[_Side]:
            return [s._replace(nodes=local[np.split(s.nodes, count, 1)[k]]) for s in sides]

        return NodeStructure(fields, [(own(a), own(b)) for a, b in self.sides], self._couplings)

    @property
    def entries(self) -> int:
        sizes = [field.components for field in self.fields]
        return sum(graph.nnz * sizes[i] * sizes[j] for (i, j), graph in self.graphs.items())

    @property
    def is_saddle(self) -> bool:
        return any((k, k) not in self.graphs for k in range(len(self.fields)))

    @property
    def largest(self) -> sp.csr_array | None:
        """The graph of the field that has most links of its own."""
        own = [graph for (i, j), graph in self.graphs.items() if i == j]
        return max(own, key=lambda graph: graph.nnz, default=None)


def _sides(
    cells: Cells, side: int, starts: np.ndarray, widths: dict[int, int]
) -> list[_Side] | None:
    table, found, start = (cells.unknowns, cells.equations)[side], [], 0
    for k in cells.varying[side]:
        count, *shape, size = cells.marks.shapes[side][k]
        width = math.prod(shape)
        own = table[start : start + count * width].reshape(count, width, size)
        field = max(int(np.searchsorted(starts, own.max(), "right")) - 1, 0)
        nodes = np.maximum((own.max(axis=1) - starts[field]) // width, -1)
        whole = starts[field] + width * nodes[:, None] + np.arange(width)[:, None]
        fits = widths.setdefault(field, width) == width and np.diff(starts)[field] % width == 0
        if not (fits and ((own < 0) | ((own == whole) & (nodes[:, None] >= 0))).all()):
            return None
        kind = None if side else cells.marks.nodes[k]
        found.append(_Side(field, start, width, nodes.astype(np.int32), kind))
        start += count * width
    return found


def from_first_order(sides: Sequence[_Side], field: Nodal) -> Interpolation | None:
    """Each node takes its weights from one of its cells."""
    if not sides:
        return None
    parts, done = [], np.zeros(field.nodes, bool)
    for side in sides:
        if side.kind is None or side.kind.weights is None:
            return None
        nodes, places = np.unique(side.nodes, return_index=True)
        new = (nodes >= 0) & ~done[nodes]
        nodes, (own, cell) = nodes[new], np.unravel_index(places[new], side.nodes.shape)
        corners, weights = (
            side.nodes[side.kind.weights.argmax(axis=0)][:, cell].T,
            side.kind.weights[own],
        )
        used, done[nodes] = (corners >= 0) & (weights != 0), True
        parts.append(
            (np.broadcast_to(nodes[:, None], used.shape)[used], corners[used], weights[used])
        )
    rows, columns, weights = (np.concatenate(own) for own in zip(*parts, strict=True))
    corners, columns = np.unique(columns, return_inverse=True)
    if not len(corners):
        return None
    with jax.ensure_compile_time_eval():
        indices = index_array(rows), index_array(columns), index_array(corners)
        return Interpolation(*indices, jnp.asarray(weights))
