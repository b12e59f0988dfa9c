"""CG's preconditioner for a regularizer that brings none: its own sparse curvature, factored."""

import functools
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core import (
    Prior,
    Reduced,
    Skeleton,
    SparseCurvature,
    from_shapes,
    shapes_of,
)
from difphys.linalg import (
    DenseLU,
    DirectSolver,
    SparseLU,
    SparseMatrix,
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

    curvature: SparseCurvature
    solver: DirectSolver
    semidefinite: bool = eqx.field(static=True)
    coupled: Array | None

    def __call__(
        self, reduced: Reduced, scales: PyTree
    ) -> tuple[Callable[[PyTree], PyTree], PyTree]:
        """The inverse, and the inverse root of its diagonal. The parameters that are not coupled
        have their `scales` for that."""
        flat, unravel = ravel_pytree(reduced.params)
        matrix = self.curvature(reduced.problem.regularizer, reduced.params)
        pattern, given = matrix.pattern, matrix.diagonal()
        diagonal = given if self.semidefinite else matrix.absolute_sums() - jnp.abs(given)
        diagonal = jnp.maximum(diagonal, given)
        typical = jnp.where(diagonal.max() > 0, diagonal.mean(), 1)
        across = max(max(leaf.shape, default=1) for leaf in jax.tree.leaves(reduced.params))
        least = max(_LONG_WAVES / across**2, 1 / flat.size, tree.epsilon(flat) ** tol.NOISE)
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


@functools.lru_cache(maxsize=16)
def _analyze(skeleton: Skeleton, shapes: Hashable) -> PriorInverse | None:
    regularizer, params = eqx.combine(*skeleton.partition()), from_shapes(shapes)
    widest = max(leaf.size // max(leaf.shape, default=1) for leaf in jax.tree.leaves(params))
    curvature = None if widest > _MAX_SEPARATOR else SparseCurvature.of(regularizer, params)
    if curvature is None:
        return None
    pattern = curvature.coloring.pattern
    lengths = np.bincount(np.asarray(pattern.rows))
    if not 1 < lengths.max() <= _MAX_ROW:
        return None
    solver = DenseLU() if len(lengths) <= _MAX_DENSE else SparseLU().analyze(pattern)
    if isinstance(solver, SparseLU) and not solver.fits:
        return None
    # A quadratic that is bounded below has no negative curvature.
    semidefinite = curvature.constant or regularizer.has_curvature
    marks = None if lengths.min() > 1 else index_array(lengths > 1)
    return PriorInverse(curvature, solver, semidefinite, marks)
