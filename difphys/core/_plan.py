"""The host-side analysis of an implicit equation, done once from shapes and integer arrays."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree

from difphys.core._inputs import is_concrete
from difphys.linalg import DenseLU, LinearSolver, Pattern, SuperLU
from difphys.linalg._jacobian import Coloring, OwnEntries
from difphys.linalg._solve import SMALL, choose_solver, is_dense, lacks_diagonal
from difphys.linalg._sparsity import find_pattern
from difphys.linalg._trace import Trace, is_discrete
from difphys.linalg._tree import PyTree

_MAX_COLORS = 500


class Plan(eqx.Module):
    """How to solve with an equation's Jacobian. Without a coloring it is never assembled."""

    solver: LinearSolver
    coloring: Coloring | OwnEntries | None
    affine: bool = eqx.field(static=True)
    depends_on: tuple[bool, ...] = eqx.field(static=True)  # the Jacobian, on each input
    shapes: Any = eqx.field(static=True)  # of the unknown and inputs that it was made for


def shapes_of(values: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(values)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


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


def _reduce(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    if is_discrete(leaf.dtype) and is_concrete(leaf):
        return np.asarray(leaf)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=jax.typeof(leaf).weak_type)


def _fingerprint(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return leaf.shape, leaf.dtype, hashlib.blake2b(leaf.tobytes()).digest()
    return leaf


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.ShapeDtypeStruct)


@functools.lru_cache(maxsize=16)
def make_plan(skeleton: Skeleton, shapes: Any) -> Plan:
    """Analyze the equation with this skeleton, for an unknown and inputs of these shapes."""
    equation = jax.tree.unflatten(skeleton.structure, skeleton.leaves)
    arrays, rest = eqx.partition(equation, _is_array)
    like, inputs = shapes[0].unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in shapes[1]])
    x = jax.eval_shape(lambda y: ravel_pytree(y)[0], like)

    def trace(flat: Callable[..., Callable]) -> Trace:
        return Trace(lambda y, a, *i: flat(eqx.combine(a, rest), like, i)(y), x, arrays, *inputs)

    residual = trace(type(equation).flat_residual)
    solver = equation.solver
    coloring: Coloring | OwnEntries | None = None
    if solver is None and x.size <= SMALL and equation.sparsity is None:
        solver = DenseLU()
    if equation.assembles:
        coloring = OwnEntries(equation.sparsity)
    elif not isinstance(solver, DenseLU):
        found = equation.sparsity or find_pattern(residual)
        if found is not None and not (solver is None and x.size > SMALL and is_dense(found)):
            if solver is None and lacks_diagonal(found):
                solver = SuperLU()
            coloring = _color(found, find_pattern(trace(type(equation).flat_mass)))
    pattern = None if coloring is None else coloring.pattern
    return Plan(
        solver=choose_solver(pattern, x.size) if solver is None else solver.analyze(pattern),
        coloring=coloring,
        affine=residual.is_affine(),
        depends_on=tuple(
            residual.derivative in residual.reached_from(group) for group in residual.others[1:]
        ),
        shapes=shapes,
    )


def _color(jacobian: Pattern, mass: Pattern | None) -> Coloring | None:
    """Leaves room for shifts by a diagonal and by the mass matrix."""
    union = jacobian.to_scipy() + sp.eye_array(jacobian.shape[0])
    union = sp.csr_array(union if mass is None else union + mass.to_scipy())
    longest = max(np.diff(union.indptr).max(), np.bincount(union.indices).max())
    return None if longest > _MAX_COLORS else Coloring(Pattern.from_scipy(union))
