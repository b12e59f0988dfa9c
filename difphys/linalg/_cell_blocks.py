"""Cell matrices summed into a `BlockMatrix`, with no table that has an index for each entry."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.sharding import Mesh

from difphys.linalg._block_matrix import (
    BlockMatrix,
    BlockPattern,
    Blocks,
    Part,
    Scattered,
    by_part,
    node_structure,
)
from difphys.linalg._blocks import add_or_drop, clipped, locate, numbered
from difphys.linalg._cell_matrices import CellMatrices, cut_at
from difphys.linalg._cell_nodes import NodeStructure, from_first_order
from difphys.linalg._coarsening import Piece
from difphys.linalg._jacobian import Coloring
from difphys.linalg._multigrid import AMG
from difphys.linalg._pieces import Pieces, stacked
from difphys.linalg._sparse import index_array


class _Place(NamedTuple):
    """Where a block of the cell matrices lies in them, and the part that it goes to."""

    part: Part
    rows: tuple[int, int]
    columns: tuple[int, int]


class _Tables(NamedTuple):
    outer: dict[Part, tuple[Array, Array]]  # that part's entries, and where they go when raveled
    targets: tuple[tuple[Array, ...], ...]  # of each group's places, (nodes, nodes, cells)


def _tables(
    structure: NodeStructure, direct: dict[Part, Scattered]
) -> tuple[_Tables, dict[Part, sp.csr_array]]:
    """With the entry numbers of each part."""
    fields, graphs, outer = structure.fields, dict(structure.graphs), {}
    for part, own in direct.items():
        graphs[part] = graphs.get(part, 0) + node_structure(part, own, fields)
    numbers = {part: numbered(graph) for part, graph in graphs.items()}
    for (i, j), own in direct.items():
        shape = numbers[i, j].nnz, fields[i].components, fields[j].components
        at = np.ravel_multi_index((locate(numbers[i, j], *own.nodes), *own.components), shape)
        outer[i, j] = index_array(own.entries), index_array(at)
    targets = tuple(
        tuple(
            index_array(locate(numbers[a.field, b.field], a.nodes[:, None], b.nodes))
            for a, b in ends
        )
        for ends in structure.ends
    )
    return _Tables(outer, targets), numbers


class CellBlocks(eqx.Module):
    """Takes the place of a `Coloring`, as `Cellwise` does."""

    pattern: BlockPattern
    outer: Coloring
    tables: _Tables
    places: tuple[tuple[_Place, ...], ...] = eqx.field(static=True)
    nodes: tuple[dict[tuple[int, int], Array], ...]  # by field and input, where points are wanted

    @classmethod
    def of(cls, structure: NodeStructure, outer: Coloring) -> "CellBlocks":
        tables, numbers = _tables(structure, by_part(outer.pattern.numbers(), structure.fields))
        return cls._with(structure, outer, tables, BlockPattern.of(structure.fields, numbers))

    @classmethod
    def split(
        cls, structure: NodeStructure, outer: Coloring, mesh: Mesh
    ) -> tuple["CellBlocks", AMG]:
        """For a single field whose cells lie on these devices in equal parts; and its multigrid."""
        direct = by_part(outer.pattern.numbers(), structure.fields)[0, 0]
        nodes, entries = _divided(structure, direct, mesh.size)
        fields, tables, pieces = [structure.fields[0]._replace(nodes=max(map(len, nodes)))], [], []
        for k, (own, chosen) in enumerate(zip(nodes, entries, strict=True)):
            local = np.full(structure.fields[0].nodes + 1, -1, np.int32)
            local[own] = np.arange(len(own))
            part = jax.tree.map(lambda x, chosen=chosen: x[chosen], direct)
            part = part._replace(nodes=(local[part.nodes[0]], local[part.nodes[1]]))
            table, numbers = _tables(structure.piece(k, mesh.size, local, fields), {(0, 0): part})
            tables.append((table, BlockPattern.of(fields, numbers, is_piece=True)))
            # The rows that only pad it have a diagonal entry, which stays zero.
            pieces.append(
                Piece(
                    np.pad(own, (0, fields[0].nodes - len(own)), constant_values=-1), numbers[0, 0]
                )
            )
        table, pattern = stacked(tables, mesh)
        split = Pieces.of(nodes, structure.fields[0].nodes, mesh)
        pattern = dataclasses.replace(pattern, fields=tuple(structure.fields), pieces=split)
        blocks = cls._with(structure, outer, table, pattern)
        whole = numbered(structure.graphs[0, 0] + node_structure((0, 0), direct, structure.fields))
        return blocks, AMG().in_pieces(blocks.pattern, whole, pieces, mesh)

    @classmethod
    def _with(
        cls, structure: NodeStructure, outer: Coloring, tables: _Tables, pattern: BlockPattern
    ) -> "CellBlocks":
        places = tuple(
            tuple(_Place((a.field, b.field), a.span, b.span) for a, b in ends)
            for ends in structure.ends
        )
        inputs = [own for _, own in structure.sides]
        nodes = tuple(
            {(s.field, k): index_array(s.nodes) for k, s in enumerate(own) if s.is_displacement}
            for own in inputs
        )
        by_field = [
            [s for own in inputs for s in own if s.field == k] for k in range(len(structure.fields))
        ]
        pattern = dataclasses.replace(
            pattern,
            interpolations=tuple(map(from_first_order, by_field, structure.fields)),
            has_points=tuple(any(side.is_displacement for side in own) for own in by_field),
        )
        return cls(pattern, outer, tables, places, nodes)

    def matrix(self, values: Blocks) -> BlockMatrix:
        return BlockMatrix(self.pattern, values)

    def assemble(self, function: Callable[[Array], Array], x: Array) -> tuple[BlockMatrix, Array]:
        """The Jacobian at `x`, and whether the pattern of its outer part holds."""
        outer, groups = cut_at(function, x, len(self.places))
        (direct, verified), pieces = self.outer.assemble(outer, x), self.pattern.pieces

        def fill(tables: _Tables, arrays: list[tuple]) -> dict[Part, Array]:
            parts = {
                p: jnp.zeros(self.pattern.block_shape(p), x.dtype) for p in self.pattern.graphs
            }
            for p, (entries, at) in tables.outer.items():
                flat = add_or_drop(parts[p].ravel(), at, clipped(direct.values, entries))
                parts[p] = flat.reshape(parts[p].shape)
            for group, own, places, targets in zip(
                groups, arrays, self.places, tables.targets, strict=True
            ):
                parts = _add_cells(parts, group.with_arrays(own), places, targets)
            return parts

        parts = pieces.each(fill)(self.tables, pieces.of_cells([group.arrays for group in groups]))
        return self.matrix(Blocks(parts, self._points(groups))), verified

    def _points(self, groups: Sequence[CellMatrices]) -> tuple[Array | None, ...]:
        points: dict[int, Array] = {}
        for group, nodes in zip(groups, self.nodes, strict=True):
            for (field, k), table in nodes.items():
                own = group.marks.nodes[group.varying[0][k]].points(group.per_cell).swapaxes(1, 2)
                own = jax.lax.optimization_barrier(own)  # or XLA folds the scatter, which is slow
                known = points.get(field, jnp.full(self.pattern.fields[field], -jnp.inf, own.dtype))
                points[field] = known.at[table].max(own, mode="drop", wrap_negative_indices=False)
        found = {k: jnp.where(jnp.isfinite(x), x, x.max(axis=0)) for k, x in points.items()}
        return tuple(map(found.get, range(len(self.pattern.fields))))


def _divided(structure: NodeStructure, direct: Scattered, count: int) -> tuple[list, list]:
    """The nodes of each piece, and the outer entries that it takes: those of the rows it owns."""
    size, sides = (
        structure.fields[0].nodes,
        [s for pair in structure.sides for own in pair for s in own],
    )
    met = [
        np.concatenate([np.split(s.nodes, count, 1)[k] for s in sides], axis=None)
        for k in range(count)
    ]
    owners = np.arange(size + 1) % count
    for k, own in enumerate(met):
        owners[own] = k
    entries = [owners[direct.nodes[0]] == k for k in range(count)]
    nodes = (
        np.concatenate([own, *(x[at] for x in direct.nodes)])
        for own, at in zip(met, entries, strict=True)
    )
    return [np.unique(own[own >= 0]) for own in nodes], entries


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
