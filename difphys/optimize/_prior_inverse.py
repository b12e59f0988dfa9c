"""CG's preconditioner for a regularizer that brings none: its own sparse curvature, factored."""

import functools
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy.sparse as sp
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tree
from difphys.base import PyTree
from difphys.core import Prior, Reduced, Skeleton, from_shapes, prior_product, shapes_of
from difphys.linalg import (
    Coloring,
    DenseLU,
    DirectSolver,
    Pattern,
    SparseLU,
    SparseMatrix,
    Trace,
    find_pattern,
    index_array,
    take,
)

_MAX_DENSE = 500
_MAX_ROW = 40
_MAX_SEPARATOR = 2000  # unknowns on a cut through the grid; more cost more than they save
# The penalty barely sees the longest waves, and the data mostly see them best. So a shift treats
# all like a wave of about a seventh of the grid's length, which halves the iterations.
_LONG_WAVES = 500


class PriorInverse(eqx.Module):
    """A smoothness penalty is what makes the Hessian ill-conditioned on a fine grid.

    `semidefinite` says whether the curvature is known to be so. If not, its diagonal is raised
    until it dominates. `coupled` marks the parameters that it joins to others, unless all are.
    """

    coloring: Coloring
    solver: DirectSolver
    semidefinite: bool = eqx.field(static=True)
    coupled: Array | None

    def __call__(
        self, reduced: Reduced, scales: PyTree
    ) -> tuple[Callable[[PyTree], PyTree], PyTree]:
        """The inverse, and the inverse root of its diagonal. The parameters that are not coupled
        have their `scales` for that."""
        flat, unravel = ravel_pytree(reduced.params)
        product = _flat_product(reduced.problem.regularizer, reduced.params)
        matrix, pattern = self.coloring.assemble(product, flat)[0], self.coloring.pattern
        given = matrix.diagonal()
        diagonal = given if self.semidefinite else matrix.absolute_sums() - jnp.abs(given)
        diagonal = jnp.maximum(diagonal, given)
        typical = jnp.where(diagonal.max() > 0, diagonal.mean(), 1)
        across = max(max(leaf.shape, default=1) for leaf in jax.tree.leaves(reduced.params))
        least = max(_LONG_WAVES / across**2, 1 / flat.size, tree.epsilon(flat) ** 0.7)
        diagonal = jnp.where(diagonal > 0, (1 + least) * diagonal, typical)
        on_diagonal = pattern.rows == pattern.columns
        values = jnp.where(on_diagonal, take(diagonal, pattern.rows), matrix.values)
        inverse = self.solver.inverse(SparseMatrix(pattern, values))
        units = diagonal**-0.5
        if self.coupled is None:
            return lambda r: unravel(inverse(ravel_pytree(r)[0])), unravel(units)
        coupled = self.coupled > 0
        units = jnp.where(coupled, units, ravel_pytree(scales)[0])

        def mixed(r: PyTree) -> PyTree:
            r = ravel_pytree(r)[0]
            return unravel(jnp.where(coupled, inverse(r), units * (units * r)))

        return mixed, unravel(units)


def prior_inverse(regularizer: Prior, params: PyTree) -> PriorInverse | None:
    """None unless the regularizer couples neighbors, and is cheap to factor."""
    return _analyze(Skeleton(regularizer), shapes_of(params))


def _flat_product(regularizer: Prior, m: PyTree) -> Callable[[Array], Array]:
    unravel = ravel_pytree(m)[1]
    return lambda x: ravel_pytree(prior_product(regularizer, m, unravel(x), exact=False))[0]


@functools.lru_cache(maxsize=16)
def _analyze(skeleton: Skeleton, shapes: Hashable) -> PriorInverse | None:
    arrays, rest = skeleton.partition()
    m = from_shapes(shapes)
    x = jax.eval_shape(lambda y: ravel_pytree(y)[0], m)
    widest = max(leaf.size // max(leaf.shape, default=1) for leaf in jax.tree.leaves(m))
    if widest > _MAX_SEPARATOR:
        return None
    trace = Trace(lambda y, a, m: _flat_product(eqx.combine(a, rest), m)(y), x, arrays, m)
    found = find_pattern(trace)
    if found is None:
        return None
    structure = sp.csr_array(found.to_scipy() + sp.eye_array(x.size))
    if not 1 < structure.count_nonzero(axis=1).max() <= _MAX_ROW:
        return None
    pattern = Pattern.from_scipy(structure)
    solver = DenseLU() if x.size <= _MAX_DENSE else SparseLU().analyze(pattern)
    if isinstance(solver, SparseLU) and not solver.fits:
        return None
    # A quadratic that is bounded below has no negative curvature.
    quadratic = trace.derivative not in trace.reached_from(trace.others[1])
    coupled = structure.count_nonzero(axis=1) > 1
    marks = None if coupled.all() else index_array(coupled)
    return PriorInverse(Coloring(pattern), solver, quadratic or rest.has_curvature, marks)
