"""The host-side analysis of an implicit equation, done once from shapes and integer arrays."""

import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree

from difphys.base import PyTree, is_concrete, is_split
from difphys.core._parts import pattern_in_parts
from difphys.linalg import (
    SMALL,
    Cellwise,
    Coloring,
    GridMultigrid,
    Krylov,
    LinearSolver,
    OwnEntries,
    Pattern,
    SparseLU,
    SuperLU,
    Trace,
    choose_solver,
    find_cells,
    find_structure,
    for_saddle_point,
    is_dense,
    is_discrete,
    is_mark,
    judged_by_parts,
    lacks_diagonal,
)

_MAX_COLORS = 500
_MAX_COMPONENTS = 4
# Up to here the compiled factorization gains less on SciPy's in a fit than it takes to compile.
_MAX_HOST_FACTORS = 3_000_000


class Plan(eqx.Module):
    """How to solve with an equation's Jacobian. Without a coloring it is never assembled."""

    solver: LinearSolver
    reason: str = eqx.field(static=True)
    coloring: Coloring | Cellwise | OwnEntries | None
    affine: bool = eqx.field(static=True)
    depends_on: tuple[bool, ...] = eqx.field(static=True)  # the Jacobian, on each input
    shapes: Hashable = eqx.field(static=True)  # of the unknown and inputs that it was made for
    suits_host: bool = eqx.field(static=True, default=False)  # whether SciPy may take its place


def shapes_of(values: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(values)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def from_shapes(shapes: Any) -> PyTree:
    """What stands for the values of which `shapes_of` has told."""
    return shapes[0].unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in shapes[1]])


class Skeleton:
    """A PyTree with its float arrays reduced to shapes, and compared by content.

    Meshes and masks fix a Jacobian's pattern. A model keeps its skeleton in a static field, so
    that they are still known when the model is passed through `jit`.
    """

    def __init__(self, values: PyTree):
        leaves, self.structure = jax.tree.flatten(values)
        self.leaves = [_reduce(leaf) for leaf in leaves]
        self._key = self.structure, tuple(_fingerprint(leaf) for leaf in self.leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Skeleton) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def partition(self) -> tuple[PyTree, PyTree]:
        """What stands for the arrays, and the rest."""
        values = jax.tree.unflatten(self.structure, self.leaves)
        return eqx.partition(values, lambda x: isinstance(x, np.ndarray | jax.ShapeDtypeStruct))


def _reduce(leaf: PyTree) -> PyTree:
    if not eqx.is_array(leaf):
        return leaf
    if is_discrete(leaf.dtype) and is_concrete(leaf) and not is_split(leaf):
        return np.asarray(leaf)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=jax.typeof(leaf).weak_type)


def _fingerprint(leaf: PyTree) -> PyTree:
    if isinstance(leaf, np.ndarray):
        return leaf.shape, leaf.dtype, hashlib.blake2b(leaf.tobytes()).digest()
    return leaf


@functools.lru_cache(maxsize=16)
def make_plan(skeleton: Skeleton, shapes: Hashable, split: bool, callbacks: bool) -> Plan:
    """Analyze the equation with this skeleton, for an unknown and inputs of these shapes.

    `callbacks` is the setting that `choose_solver` reads. It is here to tell cached plans apart.
    """
    arrays, rest = skeleton.partition()
    equation = eqx.combine(arrays, rest)
    like, inputs = from_shapes(shapes)
    x = jax.eval_shape(lambda y: ravel_pytree(y)[0], like)

    def traceable(flat: Callable[..., Callable]) -> tuple:
        return lambda y, a, *i: flat(eqx.combine(a, rest), like, i)(y), x, arrays, *inputs

    function = traceable(type(equation).flat_residual)
    residual = Trace(*function)
    solver, reason = equation.solver, "it was asked for"
    fields = [leaf.shape for leaf in jax.tree.leaves(like)]
    if solver is None and equation.sparsity is None:
        if x.size <= SMALL:
            solver, reason = choose_solver(None, x.size)
        elif split and min(map(len, fields)) > 1:
            solver, reason = Krylov(GridMultigrid(fields)), "the grid is split over devices"
    coloring: Coloring | Cellwise | OwnEntries | None = None
    if equation.assembles:
        coloring = OwnEntries(equation.sparsity)
    elif solver is None or solver.gains_from_entries:
        cells, found = None, None
        if equation.sparsity is not None:
            found = pattern_in_parts(equation.sparsity, like)
        elif any(is_mark(operation.params) for operation in residual.operations):
            cells = find_cells(*function)
        if found is None:
            found = find_structure(residual) if cells is None else cells.whole
        if found is not None and not (solver is None and x.size > SMALL and is_dense(found)):
            if solver is None and lacks_diagonal(found):
                solver, reason = for_saddle_point(x.size)
            mass = find_structure(Trace(*traceable(type(equation).flat_mass)))
            coloring = _color(found if cells is None else cells.outer, mass)
            if cells is not None and coloring is not None:
                coloring = Cellwise(cells, coloring)
    pattern = None if coloring is None else coloring.pattern
    if solver is None:
        solver, reason = choose_solver(pattern, x.size)
    else:
        solver = solver.analyze(pattern)
    return Plan(
        solver=judged_by_parts(solver, pattern, _number_fields(fields)),
        reason=reason,
        coloring=coloring,
        affine=residual.is_affine(),
        depends_on=tuple(
            residual.derivative in residual.reached_from(group) for group in residual.others[1:]
        ),
        shapes=shapes,
        suits_host=not split and _suits_host(solver, equation.solver is None, x.size),
    )


def _suits_host(solver: LinearSolver, default: bool, size: int) -> bool:
    if isinstance(solver, SuperLU):
        return True
    if isinstance(solver, SparseLU):
        return default and solver.factor_size <= _MAX_HOST_FACTORS
    return default and size <= SMALL


def _number_fields(shapes: list[tuple[int, ...]]) -> np.ndarray:
    """For each unknown. A leaf is one field, or one for each entry along a short axis."""
    numbers, count = [], 0
    for shape in shapes:
        short = [size if size <= _MAX_COMPONENTS < max(shape) else 1 for size in shape]
        components = count + np.arange(np.prod(short, dtype=int)).reshape(short)
        numbers.append(np.broadcast_to(components, shape).ravel())
        count += components.size
    return np.unique(np.concatenate(numbers), return_inverse=True)[1]


def _color(jacobian: sp.csr_array, mass: sp.csr_array | None) -> Coloring | None:
    """Leaves room for shifts by a diagonal and by the mass matrix."""
    union = jacobian + sp.eye_array(jacobian.shape[0])
    union = sp.csr_array(union if mass is None else union + mass)
    longest = max(np.diff(union.indptr).max(), np.bincount(union.indices).max())
    return None if longest > _MAX_COLORS else Coloring(Pattern.from_scipy(union))
