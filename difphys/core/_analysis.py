"""From an equation's trace to its `Plan`: how its Jacobian is assembled and solved with."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from difphys import linalg
from difphys.base import PyTree, default_device, kernel
from difphys.core._parts import has_parts, pattern_in_parts
from difphys.core._plan import Assembler, Plan, Skeleton, from_shapes
from difphys.core._varying import is_varying
from difphys.linalg import LARGE, SMALL, Coloring, Costs, LinearSolver, Pattern, Trace
from difphys.settings import host_callbacks_allowed

_MAX_COLORS = 500
# Up to here the compiled factorization gains less on SciPy's in a fit than it takes to compile.
_MAX_HOST_FACTORS = 3_000_000
_BULKY_FACTORS = 10_000_000  # from which on a test of symmetry is worth compiling


class _Choice(NamedTuple):
    solver: LinearSolver
    reason: str
    assembler: Assembler | None


@functools.lru_cache(maxsize=16)
def make_plan(
    skeleton: Skeleton, shapes: Hashable, split: Mesh | None, callbacks: bool, solves: int | None
) -> Plan:
    """Analyze the equation with this skeleton, for an unknown and inputs of these shapes.

    `split` has the devices over which its arrays lie in parts, if any do. `solves` are expected
    with each Jacobian; None asks for a direct solver. `callbacks` is the setting that the choice
    of solver reads. It is here to tell cached plans apart.
    """
    analysis = _Analysis(skeleton, shapes, solves)
    solver, reason, assembler = analysis.choose(split)
    default, pattern = analysis.equation.solver is None, _pattern(assembler)
    suits_host = split is None and _suits_host(solver, default, analysis.size)
    band = None
    if default and split is None and not suits_host and isinstance(solver, linalg.SparseLU):
        band = linalg.BandedCholesky.of(pattern)
    symmetric = default and (band is not None or _is_bulky(solver)) and analysis.seems_symmetric()
    band = band if symmetric else None
    return Plan(
        solver=linalg.judged_by_parts(solver, pattern, analysis.fields),
        reason=reason,
        coloring=assembler,
        affine=analysis.affine,
        depends_on=analysis.depends_on,
        shapes=shapes,
        suits_host=suits_host or band is not None,
        costs=analysis.costs,
        seems_symmetric=symmetric and _is_bulky(solver),
        band=band,
        varies=analysis.varies(),
    )


class _Analysis:
    def __init__(self, skeleton: Skeleton, shapes: Hashable, solves: int | None):
        self._arrays, self._rest = skeleton.partition()
        self.equation = eqx.combine(self._arrays, self._rest)
        self._like, self._inputs = from_shapes(shapes)
        self.fields = [leaf.shape for leaf in jax.tree.leaves(self._like)]
        self.size = sum(map(math.prod, self.fields))
        self._function = self._traceable(type(self.equation).flat_residual)
        self._trace = trace = Trace(*self._function)
        self.affine = trace.is_affine()
        self.depends_on = tuple(trace.derivative in trace.reached_from(g) for g in trace.others[1:])
        shared = self.affine and not any(self.depends_on[::2])
        self._solves = solves and solves * (self.equation.steps if shared else 1)
        self.costs: Costs | None = None

    def varies(self) -> bool:
        """Whether the Jacobian reads what the nearest batch changes."""
        nodes = zip(jax.tree.leaves(self._arrays, is_varying), self._trace.others[0], strict=True)
        changed = [variable for node, variable in nodes if is_varying(node) and not node.depth]
        return bool(changed) and self._trace.derivative in self._trace.reached_from(changed)

    def _traceable(self, flat: Callable[..., Callable]) -> tuple:
        def function(y: Array, arrays: PyTree, *inputs: PyTree) -> Array:
            return flat(eqx.combine(arrays, self._rest), self._like, inputs)(y)

        x = jax.eval_shape(lambda y: ravel_pytree(y)[0], self._like)
        return function, x, self._arrays, *self._inputs

    @functools.cached_property
    def _mass(self) -> Trace:
        return Trace(*self._traceable(type(self.equation).flat_mass))

    @functools.cached_property
    def _cells(self) -> linalg.CellStructure | None:
        marked = any(linalg.is_mark(operation.params) for operation in self._trace.operations)
        wanted = marked and self.equation.sparsity is None
        return linalg.find_cells(*self._function) if wanted else None

    @functools.cached_property
    def _structure(self) -> sp.csr_array | None:
        if self.equation.sparsity is not None:
            return pattern_in_parts(self.equation.sparsity, self._like)
        return linalg.find_structure(self._trace) if self._cells is None else self._cells.whole()

    def choose(self, split: Mesh | None) -> _Choice:
        solver, reason = self.equation.solver, "it was asked for"
        if solver is None and self.equation.sparsity is None:
            if self.size <= SMALL:
                solver, reason = linalg.direct_solver(None, self.size)
            elif split and self._cells is None and min(map(len, self.fields)) > 1:
                solver = linalg.Krylov(linalg.GridMultigrid(self.fields))
                reason = "the grid is split over devices"
            elif (large := self._structured(split)) is not None:
                return large
        if solver is None:
            return self._by_default()
        assembler = (
            self._by_entries() if solver.gains_from_entries or self.equation.assembles else None
        )
        return _Choice(solver.analyze(_pattern(assembler)), reason, assembler)

    def _favors_multigrid(
        self, extent: tuple[int, ...] | sp.csr_array, entries: int, saddle: bool
    ) -> bool:
        if self.size > LARGE and self._solves is not None and self.costs is None:
            host = not saddle and host_callbacks_allowed() and default_device().platform == "cpu"
            self.costs = Costs.of(extent, self.size, entries, saddle, self._solves, host)
        return self.costs is not None and self.costs.favor_multigrid

    def _multigrid(self, assembler: Assembler, by_fields: bool) -> _Choice:
        assert self.costs is not None
        own = self.equation.function.function
        points = own.points if self.equation.assembles else None
        solver = linalg.with_multigrid(
            assembler.pattern, self.fields, by_fields, self.costs.fits, points
        )
        return _Choice(solver, self.costs.reason, assembler)

    def _structured(self, split: Mesh | None) -> _Choice | None:
        """Finite elements in blocks, or a stencil in diagonals, where multigrid is to solve."""
        if (self.size <= LARGE and not split) or self._solves is None or has_parts(self._like):
            return None
        if self._cells is not None:
            nodes = linalg.NodeStructure.of(self._cells, list(map(math.prod, self.fields)))
            if nodes is None or (graph := nodes.largest) is None:
                return None
            in_pieces = split is not None and nodes.divides(split.size)
            if not (in_pieces or self._favors_multigrid(graph, nodes.entries, nodes.is_saddle)):
                return None
            if (outer := self._colored(self._cells.outer)) is None:
                return None
            if split is None or not in_pieces:
                return self._multigrid(linalg.CellBlocks.of(nodes, outer), True)
            assembler, inner = linalg.CellBlocks.split(nodes, outer, split)
            return _Choice(linalg.Guarded(inner), "the mesh is split over devices", assembler)
        if (grid := self._grid()) is None:
            return None
        if not self._favors_multigrid(grid, (2 * len(grid) + 1) * self.size, False):
            return None
        offsets, mass = map(linalg.find_offsets, (self._trace, self._mass))
        if offsets is None or mass is None:
            self.costs = None
            return None
        return self._multigrid(linalg.Stencil(tuple(sorted({*offsets, *mass})), grid), False)

    def _grid(self) -> tuple[int, ...] | None:
        """The shape of a single scalar field; for a vector, the first that it is given."""
        varying = self._trace.reached_from([self._trace.direction])
        reshaped = (
            self._trace.types[operation.outputs[0]].shape
            for operation in self._trace.operations
            if operation.primitive.name == "reshape" and operation.inputs[0] in varying
        )
        shape = next((s for s in reshaped if len(s) > 1 and math.prod(s) == self.size), ())
        grid = tuple(length for length in shape if length > 1)
        is_grid = len(self.fields) == 1 and len(grid) > 1 and min(grid) > linalg.MAX_COMPONENTS
        return grid if is_grid else None

    def seems_symmetric(self) -> bool:
        """At arbitrary values of all floats, since none is known here."""
        function, x, *others = self._function

        def arbitrary(leaf: PyTree) -> PyTree:
            if not isinstance(leaf, jax.ShapeDtypeStruct):
                return leaf
            return linalg.probe(np.zeros(leaf.shape)).reshape(leaf.shape).astype(leaf.dtype)

        def test(x: Array, others: list) -> Array:
            product = jax.linearize(lambda y: function(y, *others), x)[1]
            return linalg.is_symmetric(linalg.MatrixFree(product, x))

        with jax.core.eval_context():
            return bool(kernel(test, 1)(*jax.tree.map(arbitrary, (x, others))))

    def _by_default(self) -> _Choice:
        found = self._structure
        dense = found is None or (self.size > SMALL and linalg.is_dense(found))
        assembler = None if dense and not self.equation.assembles else self._by_entries()
        if found is not None and assembler is not None:
            # A pattern that comes with its entries has room where those are always zero.
            mixed = self.equation.assembles and len(self.fields) > 1 and self.size > SMALL
            saddle = mixed or linalg.lacks_diagonal(found)
            splits = len(self.fields) > 1 and not has_parts(self._like)
            if (splits or not saddle) and self._favors_multigrid(found, found.nnz, saddle):
                return self._multigrid(assembler, saddle)
            if self.costs is not None and self.costs.favor_host:
                reason = "there are many solves, and only its factors fit in memory"
                return _Choice(linalg.SuperLU().analyze(_pattern(assembler)), reason, assembler)
            if saddle:
                solver, reason = linalg.for_saddle_point(self.size)
                return _Choice(solver.analyze(_pattern(assembler)), reason, assembler)
        return _Choice(*linalg.direct_solver(_pattern(assembler), self.size), assembler)

    def _by_entries(self) -> Assembler | None:
        if self.equation.assembles:
            return linalg.OwnEntries(self.equation.sparsity)
        if self._structure is None:
            return None
        if self._cells is None:
            return self._colored(self._structure)
        outer = self._colored(self._cells.outer)
        return None if outer is None else linalg.Cellwise(self._cells, self._structure, outer)

    def _colored(self, jacobian: sp.csr_array) -> Coloring | None:
        """Leaves room for shifts by a diagonal and by the mass matrix."""
        union, mass = jacobian + sp.eye_array(self.size), linalg.find_structure(self._mass)
        union = sp.csr_array(union if mass is None else union + mass)
        longest = max(np.diff(union.indptr).max(), np.bincount(union.indices).max())
        return None if longest > _MAX_COLORS else Coloring(Pattern.from_scipy(union))


def _pattern(assembler: Assembler | None) -> Any:
    return None if assembler is None else assembler.pattern


def _is_bulky(solver: LinearSolver) -> bool:
    return isinstance(solver, linalg.SparseLU) and solver.factor_size > _BULKY_FACTORS


def _suits_host(solver: LinearSolver, default: bool, size: int) -> bool:
    if isinstance(solver, linalg.SuperLU):
        return True
    if isinstance(solver, linalg.SparseLU):
        return default and solver.factor_size <= _MAX_HOST_FACTORS
    return default and size <= SMALL
