"""A block triangular preconditioner for several fields, such as those of Stokes or of Biot."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import PyTree
from difphys.linalg._block_matrix import Blocking, BlockMatrix, BlockPattern, Nodal, Part
from difphys.linalg._blocks import blocks_at, locate, rows_of
from difphys.linalg._grids import MAX_COMPONENTS, Shapes
from difphys.linalg._multigrid import AMG
from difphys.linalg._solver import Operator, SparseSolver, ratio
from difphys.linalg._sparse import index_array, take

_LOCAL = 3  # the energy of a constant that only a few nodes hold, in those of one node


class _Plan(NamedTuple):
    blocking: Blocking | None
    cycles: tuple[AMG, ...]
    mirrors: dict[Part, Array]  # below the diagonal, each entry's transpose


class _Factors(NamedTuple):
    cycles: list[PyTree]
    couplings: dict[Part, tuple[Array, Array]]  # above the diagonal, arranged both ways
    diagonal: Array
    levels: dict[int, tuple[Array, Array]]  # a constant on a field, and the inverse of its energy


class FieldSplit(SparseSolver):
    """Block Gauss-Seidel, with a V-cycle for each field's Schur complement.

    That is taken as the field's own block, less the diagonal of `C diag(A)^-1 B` for the fields
    before it. For a pressure this is a mass matrix over the viscosity, and in poroelasticity it is
    the fixed-stress split. Larger fields come first, and those without a block of their own last.

    Args:
        shapes: of the arrays that the unknowns were raveled from.
    """

    symmetric: ClassVar[bool] = False
    shapes: Shapes = eqx.field(static=True, converter=lambda shapes: tuple(map(tuple, shapes)))
    _order: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    def analyze(self, pattern: Any) -> Self:
        analyzed = SparseSolver.analyze(self, pattern)
        blocks = analyzed.plan.blocking.pattern if analyzed.plan.blocking else pattern
        return dataclasses.replace(analyzed, _order=_order(blocks))

    def _plan(self, pattern: Any) -> _Plan:
        blocking = None
        if not isinstance(pattern, BlockPattern):
            blocking = Blocking(pattern.numbers(), [nodal(shape) for shape in self.shapes])
            pattern = blocking.pattern
        cycles = (AMG().analyze(pattern.only(k)) for k in range(len(pattern.fields)))
        order, mirrors = _order(pattern), {}
        for (i, j), graph in pattern.graphs.items():
            if order.index(i) > order.index(j) and (j, i) in pattern.graphs:
                own = graph.numbers()
                at = locate(pattern.graphs[j, i].numbers(), own.indices, rows_of(own))
                mirrors[i, j] = index_array(at)
        return _Plan(blocking, tuple(cycles), mirrors)

    def adapted(self, matrix: Operator) -> Self:
        with jax.core.eval_context():
            parts = self._complements(self._in_blocks(matrix))
        cycles = tuple(AMG().adapted(part) for part in parts)
        return dataclasses.replace(self, plan=self.plan._replace(cycles=cycles))

    def _in_blocks(self, matrix: Any) -> BlockMatrix:
        return matrix if self.plan.blocking is None else self.plan.blocking(matrix.values)

    def _complements(self, matrix: BlockMatrix) -> list[BlockMatrix]:
        found: dict[int, BlockMatrix] = {}
        parts, fields = matrix.values.parts, matrix.pattern.fields
        for i in self._order:
            added: Array | int = 0
            for j in (j for j in found if (i, j) in self.plan.mirrors):
                graph, pivots = matrix.pattern.graphs[i, j], found[j].diagonal().reshape(fields[j])
                pairs = parts[i, j] * blocks_at(parts[j, i], self.plan.mirrors[i, j]).swapaxes(1, 2)
                terms = ratio(pairs, take(pivots, graph.columns)[:, None]).sum(axis=2)
                added -= jax.ops.segment_sum(terms, graph.rows, fields[i].nodes).ravel()
            found[i] = matrix.only(i, added)
        return [found[i] for i in range(len(found))]

    def factor(self, matrix: Operator) -> PyTree:
        blocks, rank = self._in_blocks(matrix), self._order.index
        parts = self._complements(blocks)
        couplings = {
            (i, j): tuple(graph.arrange(blocks.values.parts[i, j], t) for t in (False, True))
            for (i, j), graph in blocks.pattern.graphs.items()
            if rank(i) < rank(j)
        }
        cycles = [own.factor(part) for own, part in zip(self.plan.cycles, parts, strict=True)]
        diagonals = [part.diagonal() for part in parts]
        levels = {i: self._level(blocks, i, diagonals) for i, _ in self.plan.mirrors}
        return _Factors(cycles, couplings, jnp.concatenate(diagonals), levels)  # type: ignore[arg-type]

    def _level(self, matrix: BlockMatrix, k: int, diagonals: list[Array]) -> tuple[Array, Array]:
        """A pressure that is held at one node has a nearly constant mode, of far less energy than
        the diagonal says. It gets a correction of its own."""
        coupled = (diagonals[k] != matrix.only(k).diagonal()).astype(diagonals[k].dtype)
        energy = jnp.zeros((), coupled.dtype)
        for (i, j), graph in matrix.pattern.graphs.items():
            if j == k and (i == k or (k, i) in self.plan.mirrors):
                near = take(coupled.reshape(matrix.pattern.fields[k]), graph.columns)
                terms = (matrix.values.parts[i, k] * near[:, None]).sum(axis=2)
                image = jax.ops.segment_sum(terms, graph.rows, graph.shape[0]).ravel()
                energy += (
                    abs(coupled * image).sum()
                    if i == k
                    else ratio(image**2, abs(diagonals[i])).sum()
                )
        own = coupled * diagonals[k]
        is_local = (energy > 0) & (energy < _LOCAL * abs(own).max())
        return coupled, jnp.where(is_local, jnp.sign(own.sum()) / energy, 0)

    def diagonal(self, matrix: Operator, factors: PyTree) -> Array:
        """That of the Schur complements."""
        return factors.diagonal

    def apply(self, matrix: Operator, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        blocks = self._in_blocks(matrix)
        parts = blocks.split(rhs)
        for k in self._order[:: 1 if transpose else -1]:
            for part, arranged in factors.couplings.items():
                if part[transpose] == k:
                    product = blocks.pattern.graphs[part].product(arranged[transpose], transpose)
                    parts[k] -= product(parts[part[not transpose]])
            own, given = self.plan.cycles[k], parts[k]
            parts[k] = own.apply(blocks.only(k), factors.cycles[k], given, transpose)
            if k in factors.levels:
                constant, inverse = factors.levels[k]
                parts[k] += inverse * tree.dot(constant, given) * constant
        return jnp.concatenate(parts)


def nodal(shape: tuple[int, ...]) -> Nodal:
    components = shape[-1] if len(shape) > 1 and shape[-1] <= MAX_COMPONENTS else 1
    return Nodal(math.prod(shape) // components, components)


def _order(pattern: BlockPattern) -> tuple[int, ...]:
    def rank(k: int) -> tuple[bool, int]:
        nodes, components = pattern.fields[k]
        return pattern.graphs[k, k].nnz == nodes, -nodes * components

    return tuple(sorted(range(len(pattern.fields)), key=rank))
