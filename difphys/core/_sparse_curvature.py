"""The curvature of a prior that couples only neighbors, as a sparse matrix."""

import functools
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import scipy.sparse as sp
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tree
from difphys.base import PyTree
from difphys.core._linearization import prior_product
from difphys.core._plan import Skeleton, from_shapes, shapes_of
from difphys.core._priors import Prior
from difphys.linalg import Coloring, Pattern, SparseMatrix, Trace, find_pattern

_MAX_WORK = 2e9  # the squares of the rows' lengths, in all


class SparseCurvature(eqx.Module):
    """Calling it with a prior and parameters gives the matrix, for those parameters raveled.

    Attributes:
        coloring: its pattern holds the whole diagonal.
        constant: whether the matrix is the same at all parameters.
        exact: whether it is the Hessian, and not the prior's `curvature`.
    """

    coloring: Coloring
    constant: bool = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    @staticmethod
    def of(prior: Prior, params: PyTree, exact: bool = False) -> "SparseCurvature | None":
        """For priors and parameters of these shapes; None if the matrix is not sparse."""
        return _analyze(Skeleton(prior), shapes_of(params), exact)

    def __call__(self, prior: Prior, params: PyTree) -> SparseMatrix:
        product = _product(prior, params, self.exact)
        matrix, verified = self.coloring.assemble(product, ravel_pytree(params)[0])
        return SparseMatrix(matrix.pattern, tree.nan_unless(verified, matrix.values))


def _product(prior: Prior, m: PyTree, exact: bool) -> Callable[[Array], Array]:
    unravel = ravel_pytree(m)[1]
    return lambda x: ravel_pytree(prior_product(prior, m, unravel(x), exact))[0]


@functools.lru_cache(maxsize=16)
def _analyze(skeleton: Skeleton, shapes: Hashable, exact: bool) -> SparseCurvature | None:
    (arrays, rest), m = skeleton.partition(), from_shapes(shapes)
    x = jax.eval_shape(lambda y: ravel_pytree(y)[0], m)
    trace = Trace(lambda y, a, m: _product(eqx.combine(a, rest), m, exact)(y), x, arrays, m)
    if (found := find_pattern(trace)) is None:
        return None
    structure = sp.csr_array(found.to_scipy() + sp.eye_array(x.size))
    if (structure.count_nonzero(axis=1) ** 2.0).sum() > _MAX_WORK:
        return None
    constant = trace.derivative not in trace.reached_from(trace.others[1])
    return SparseCurvature(Coloring(Pattern.from_scipy(structure)), constant, exact)
