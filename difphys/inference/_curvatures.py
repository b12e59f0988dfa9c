"""A problem's two curvatures as operators on the host: the loss's, and the prior's inverse."""

from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tolerances as tol
from difphys import tree
from difphys.base import AnyArray, PyTree, Scalar, kernel
from difphys.core import Prior, Reduced, SparseCurvature
from difphys.errors import InputError
from difphys.inference._banded import Banded
from difphys.inference._gaussians import BLOCK, Gaussian

_MAX_SENSITIVITIES = 20_000_000  # numbers
_MAX_WITHOUT_PRIOR = 500
_ZERO_PIVOT = 1e-4  # relative to the diagonal


def loss_products(reduced: Reduced, rows: np.ndarray, full: bool) -> np.ndarray:
    """The loss's Gauss-Newton matrix, or its Hessian if `full`, times each row."""
    return _in_blocks(lambda block, count: _loss_products(reduced, block, count, full), rows)


def whole_matrix(reduced: Reduced, full: bool) -> np.ndarray:
    """The objective's matrix, in memory that does not grow with the state."""
    size = tree.size(reduced.params)
    if size * tree.size(reduced.linearization.state) <= _MAX_SENSITIVITIES:
        return finite(np.asarray(reduced.matrix(full), float))
    return _in_blocks(lambda block, n: _whole_products(reduced, block, n, full), np.eye(size))


def prior_of(reduced: Reduced, full: bool, movable: np.ndarray) -> tuple[Gaussian, np.ndarray]:
    """The Gaussian whose precision is the regularizer's curvature plus a diagonal; and that
    diagonal, which pins one parameter for each direction that the regularizer leaves free.

    Raises:
        InputError: with the reason, if there is no such Gaussian or it cannot be factored.
    """
    regularizer, params = reduced.problem.regularizer, reduced.params
    pins = np.zeros(tree.size(params))
    if regularizer is None:
        raise InputError("the problem has no regularizer")
    if regularizer.has_root:
        return _Offered(regularizer, params), pins
    precision = _sparse_curvature(regularizer, params, full)
    diagonal = precision.diagonal()
    pins[(diagonal == 0) & ~movable] = 1
    free = _few((diagonal == 0) & movable)
    if len(free):
        units = sp.eye_array(len(pins), format="csr")[free].toarray()
        seen = loss_products(reduced, units, False)[np.arange(len(free)), free]
        pins[free] = np.where(seen > 0, seen, 1)
    # The ridge only keeps rounding from turning a zero pivot negative.
    precision += sp.diags_array(tree.epsilon(params) ** tol.RANK * diagonal)
    try:
        prior = Banded(precision + sp.diags_array(pins))
        loose = _few(prior.pivots() < _ZERO_PIVOT * diagonal)
        if len(loose):
            pins[loose] = diagonal[loose]
            prior = Banded(precision + sp.diags_array(pins))
    except MemoryError:
        raise InputError("the regularizer's curvature is too large to factor") from None
    except np.linalg.LinAlgError:
        raise InputError("the regularizer's curvature is not positive") from None
    return prior, pins


def _few(free: np.ndarray) -> np.ndarray:
    if free.sum() > _MAX_WITHOUT_PRIOR:
        raise InputError(f"the regularizer has no curvature in {free.sum()} directions")
    return np.flatnonzero(free)


def _sparse_curvature(prior: Prior, params: PyTree, full: bool) -> sp.csr_array:
    if (curvature := SparseCurvature.of(prior, params, full)) is None:
        raise InputError("the regularizer's curvature is not sparse")
    matrix = kernel(SparseCurvature.__call__)(curvature, prior, params).to_scipy().astype(float)
    matrix.data = finite(matrix.data)
    return sp.csr_array(matrix + matrix.T) / 2


class _Offered:
    """A regularizer's own `root` and `variance`."""

    def __init__(self, regularizer: Prior, params: PyTree):
        self._parts = regularizer, params

    def root(self, noise: np.ndarray) -> np.ndarray:
        return _in_blocks(lambda block, count: _roots(*self._parts, block, count, False), noise)

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        return _in_blocks(lambda block, count: _roots(*self._parts, block, count, True), vectors)

    def variance(self) -> np.ndarray | None:
        regularizer, params = self._parts
        known = regularizer.variance(params)
        return None if known is None else np.asarray(ravel_pytree(known)[0], float)


def _in_blocks(function: Callable[[AnyArray, Scalar], Array], rows: np.ndarray) -> np.ndarray:
    """Blocks have one shape, so `function(block, rows in use)` is compiled once."""
    result = np.empty(rows.shape)
    for start in range(0, len(rows), BLOCK):
        block = np.asarray(rows[start : start + BLOCK])
        padded = np.pad(block, [(0, BLOCK - len(block)), (0, 0)])
        images = np.asarray(function(padded, np.array(len(block))))
        result[start : start + BLOCK] = images[: len(block)]
    return finite(result)


def _each(function: Callable[[PyTree], PyTree], like: PyTree, rows: Array, count: Array) -> Array:
    flat, unravel = ravel_pytree(like)

    def one(i: Array, rows: Array) -> Array:
        return rows.at[i].set(ravel_pytree(function(unravel(rows[i])))[0].astype(rows.dtype))

    return jax.lax.fori_loop(0, count, one, rows.astype(flat.dtype))


@kernel
def _loss_products(reduced: Reduced, rows: Array, count: Array, full: bool) -> Array:
    return _each(reduced.loss_operator(full), reduced.params, rows, count)


@kernel
def _whole_products(reduced: Reduced, rows: Array, count: Array, full: bool) -> Array:
    return _each(reduced.operator(full), reduced.params, rows, count)


@kernel
def _roots(prior: Prior, params: PyTree, rows: Array, count: Array, transpose: bool) -> Array:
    def root(noise: PyTree) -> PyTree:
        return prior.root(params, noise)

    def transposed(x: PyTree) -> PyTree:
        return jax.vjp(root, tree.zeros_like(params))[1](x)[0]

    return _each(transposed if transpose else root, params, rows, count)


def finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(
            "The objective's curvature is not finite at these parameters: a linear solve failed, "
            "the model or the regularizer is not differentiable here, or its numbers are beyond "
            "the range of single precision."
        )
    return values
