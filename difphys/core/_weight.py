"""Symmetric positive operators: mass matrices, inner products and the weights of misfits."""

import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tree
from difphys.base import PyTree
from difphys.core._inputs import as_leaves, as_pytree_function, broadcast, match, require
from difphys.core._parts import joined, split_like
from difphys.errors import InputError
from difphys.linalg import SparseMatrix, cg


class Weight(eqx.Module):
    """The operator W, from any of the forms in which users give one.

    None is the identity. A number or an array multiplies elementwise. A sparse matrix acts on
    the last axis, or on the first if only that fits; a dense one is taken for a matrix only where
    it meets a vector. A PyTree of these gives one per leaf. A function is either `x -> W x` or the
    inner product `(x, y) -> x . W y`.
    """

    operator: PyTree
    name: str = eqx.field(static=True)

    def __init__(self, operator: PyTree, name: str):
        self.name = name
        if callable(operator):
            function = as_pytree_function(operator, name)
            bilinear = required_arguments(operator) == 2
            self.operator = jax.tree_util.Partial(_apply_form, function) if bilinear else function
        else:
            self.operator = as_leaves(operator)
            # A matrix may have negative entries, and an array of two axes may be one.
            for part in jax.tree.leaves(self.operator, lambda x: isinstance(x, SparseMatrix)):
                if not isinstance(part, SparseMatrix):
                    require(np.isrealobj, part, f"The {name} must be real, or a function.")
                    require(np.isfinite, part, f"The {name} holds NaN or infinity.")
                    if np.ndim(part) != 2 or part.shape[0] != part.shape[1]:
                        require(lambda w: w >= 0, part, f"The {name} must not be negative.")

    def __call__(self, x: PyTree) -> PyTree:
        if callable(self.operator):
            return split_like(self.operator(joined(x)), x)
        return match(self._apply, self.operator, x, self.name)

    def _apply(self, part: PyTree, x: Array) -> Array:
        if part is None:
            return x
        if not _is_matrix(part, x):
            return broadcast(part, x, self.name) * x
        axis = -1 if x.shape[-1:] == part.shape[1:] else 0
        if not x.ndim or part.shape != (x.shape[axis],) * 2:
            raise InputError(
                f"The {self.name} has shape {part.shape}, and meets an array of shape {x.shape}. "
                "Give it that shape for one number per entry, or make it a square matrix."
            )
        with jax.default_matmul_precision("highest"):
            return jnp.moveaxis(part @ jnp.moveaxis(x, axis, 0), 0, axis).astype(x.dtype)

    def solve(self, x: PyTree) -> PyTree:
        """W^-1 x: turns a derivative into a gradient."""
        if not callable(self.operator):
            matrices = match(_is_matrix, self.operator, x, self.name)
            if not any(jax.tree.leaves(matrices)):
                return jax.tree.map(jnp.divide, x, self(jax.tree.map(jnp.ones_like, x)))
        # Row sums scale a mass matrix well. Other matrices may have none worth dividing by.
        sums = self(jax.tree.map(jnp.ones_like, x))
        usable = tree.all_true(jax.tree.map(lambda s: s > 1e-6 * jnp.max(jnp.abs(s)), sums))
        scaling = jax.tree.map(lambda s: 1 / jnp.where(usable, s, 1), sums)
        return cg(self, x, preconditioner=lambda r: tree.multiply(scaling, r)).value

    def dual_norm(self, derivative: PyTree) -> Array:
        size = tree.max_abs(derivative)  # taken out, or the square could underflow
        unit = jax.tree.map(
            lambda leaf: (leaf / jnp.where(size > 0, size, 1)).astype(leaf.dtype), derivative
        )
        return size * jnp.sqrt(tree.dot(unit, self.solve(unit)))


def _is_matrix(part: PyTree, x: Array) -> bool:
    return isinstance(part, SparseMatrix) or (getattr(part, "ndim", 0) == 2 and x.ndim == 1)


def _apply_form(form: Callable, x: PyTree) -> PyTree:
    return jax.grad(form)(tree.zeros_like(x), x)


def required_arguments(function: Callable) -> int:
    """How many positional arguments a function cannot do without."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
