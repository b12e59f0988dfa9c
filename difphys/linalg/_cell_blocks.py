"""Cell matrices summed into a `BlockMatrix`, with no table that has an index for each entry."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from difphys.linalg._block_matrix import (
    BlockMatrix,
    BlockPattern,
    Blocks,
    Interpolation,
    Nodal,
    Part,
    by_part,
    node_structure,
)
from difphys.linalg._blocks import locate, numbered
from difphys.linalg._cell_marks import Nodes
from difphys.linalg._cell_matrices import CellMatrices, cut_at
from difphys.linalg._cellwise import Cells, CellStructure, incidence
from difphys.linalg._jacobian import Coloring
from difphys.linalg._sparse import add_at, index_array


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


class NodeStructure(NamedTuple):
    """Which nodes the cells couple."""

    fields: list[Nodal]
    sides: list[tuple[list[_Side], list[_Side]]]  # each group's outputs and inputs
    pairs: list[list[tuple[int, int]]]  # those of them that are coupled
    graphs: dict[Part, sp.csr_array]

    @classmethod
    def of(cls, structure: CellStructure, sizes: Sequence[int]) -> "NodeStructure | None":
        """None unless each marked array holds whole nodes of one of the arrays of these `sizes`."""
        starts, widths = np.cumsum([0, *sizes]), dict[int, int]()
        sides, pairs, graphs = [], [], defaultdict[Part, list](list)
        for cells in structure.cells:
            outputs, inputs = (_sides(cells, k, starts, widths) for k in (1, 0))
            if outputs is None or inputs is None:
                return None
            sides.append((outputs, inputs))
            pairs.append([])
            for i, j in np.ndindex(len(outputs), len(inputs)):
                if cells.coupling[outputs[i].rows, inputs[j].rows].any():
                    pairs[-1].append((i, j))
                    rows, columns = (
                        incidence(side.nodes, sizes[side.field] // side.components)
                        for side in (outputs[i], inputs[j])
                    )
                    graphs[outputs[i].field, inputs[j].field].append(rows.T.tocsr() @ columns)
        fields = [Nodal(size // widths.get(k, 1), widths.get(k, 1)) for k, size in enumerate(sizes)]
        return cls(fields, sides, pairs, {p: sum(own[1:], own[0]) for p, own in graphs.items()})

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


def _interpolation(sides: Sequence[_Side], size: int) -> Interpolation | None:
    """Each node takes its weights from one of its cells."""
    parts, done = [], np.zeros(size, bool)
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
        return Interpolation(*map(index_array, (rows, columns, corners)), jnp.asarray(weights))


class _Place(NamedTuple):
    """Where a block of the cell matrices lies in them, and the part that it goes to."""

    part: Part
    rows: tuple[int, int]
    columns: tuple[int, int]


class CellBlocks(eqx.Module):
    """Takes the place of a `Coloring`, as `Cellwise` does."""

    pattern: BlockPattern
    outer: Coloring
    outer_places: dict[Part, tuple[Array, Array]]  # its entries, and where they go when raveled
    places: tuple[tuple[_Place, ...], ...] = eqx.field(static=True)
    targets: tuple[tuple[Array, ...], ...]  # (nodes of one, nodes of one, cells)
    nodes: tuple[dict[tuple[int, int], Array], ...]  # by field and input, where points are wanted

    def __init__(self, structure: NodeStructure, outer: Coloring):
        fields, self.outer = structure.fields, outer
        direct, graphs = by_part(outer.pattern.numbers(), fields), dict(structure.graphs)
        for part, own in direct.items():
            graphs[part] = graphs.get(part, 0) + node_structure(part, own, fields)
        numbers = {part: numbered(graph) for part, graph in graphs.items()}
        self.outer_places = {}
        for (i, j), own in direct.items():
            shape = numbers[i, j].nnz, fields[i].components, fields[j].components
            at = np.ravel_multi_index((locate(numbers[i, j], *own.nodes), *own.components), shape)
            self.outer_places[i, j] = index_array(own.entries), index_array(at)
        places, targets, nodes = [], [], []
        for (outputs, inputs), pairs in zip(structure.sides, structure.pairs, strict=True):
            ends = [(outputs[i], inputs[j]) for i, j in pairs]
            places.append(
                tuple(
                    _Place((a.field, b.field), *((s.rows.start, s.rows.stop) for s in (a, b)))
                    for a, b in ends
                )
            )
            tables = (locate(numbers[a.field, b.field], a.nodes[:, None], b.nodes) for a, b in ends)
            targets.append(tuple(map(index_array, tables)))
            moving = (
                (k, s) for k, s in enumerate(inputs) if s.kind and s.kind.dim == s.components > 1
            )
            nodes.append({(s.field, k): index_array(s.nodes) for k, s in moving})
        self.places, self.targets, self.nodes = tuple(places), tuple(targets), tuple(nodes)
        every = [side for _, inputs in structure.sides for side in inputs]
        own_sides = ([side for side in every if side.field == k] for k in range(len(fields)))
        lower = [
            _interpolation(own, f.nodes) if own else None
            for own, f in zip(own_sides, fields, strict=True)
        ]
        placed = {field for own in nodes for field, _ in own}
        self.pattern = BlockPattern.of(fields, numbers, lower, placed)

    def matrix(self, values: Blocks) -> BlockMatrix:
        return BlockMatrix(self.pattern, values)

    def assemble(self, function: Callable[[Array], Array], x: Array) -> tuple[BlockMatrix, Array]:
        """The Jacobian at `x`, and whether the pattern of its outer part holds."""
        outer, groups = cut_at(function, x, len(self.targets))
        direct, verified = self.outer.assemble(outer, x)
        parts = {
            part: jnp.zeros(self.pattern.block_shape(part), x.dtype) for part in self.pattern.graphs
        }
        for part, (entries, at) in self.outer_places.items():
            parts[part] = add_at(parts[part].ravel(), at, direct.values[entries]).reshape(
                parts[part].shape
            )
        points: list[Array | None] = [None] * len(self.pattern.fields)
        for group, places, targets, nodes in zip(
            groups, self.places, self.targets, self.nodes, strict=True
        ):
            parts = _add_cells(parts, group, places, targets)
            for (field, k), table in nodes.items():
                own = group.marks.nodes[group.varying[0][k]].points(group.per_cell).swapaxes(1, 2)
                known = (
                    jnp.zeros(self.pattern.fields[field], own.dtype)
                    if points[field] is None
                    else points[field]
                )
                points[field] = known.at[table].set(own, mode="drop", wrap_negative_indices=False)  # type: ignore[union-attr]
        return self.matrix(Blocks(parts, tuple(points))), verified


def _add_cells(
    parts: dict[Part, Array],
    group: CellMatrices,
    places: Sequence[_Place],
    targets: Sequence[Array],
) -> dict[Part, Array]:
    def add(parts: dict[Part, Array], matrices: Array, targets: Sequence[Array]) -> dict:
        parts = dict(parts)
        for (part, rows, columns), at in zip(places, targets, strict=True):
            own = matrices[slice(*columns), slice(*rows)].astype(parts[part].dtype)
            own = own.reshape(at.shape[1], -1, at.shape[0], parts[part].shape[1], at.shape[2])
            blocks = own.transpose(4, 2, 0, 3, 1)
            parts[part] = (
                parts[part]
                .at[at.transpose(2, 0, 1)]
                .add(blocks, mode="drop", wrap_negative_indices=False)
            )
        return parts

    return group.fold(add, parts, targets)
