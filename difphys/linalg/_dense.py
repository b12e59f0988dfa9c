"""A dense matrix, with the operations that solvers use of a sparse one."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array


class DenseMatrix(eqx.Module):
    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def matvec(self, x: Array, transpose: bool = False) -> Array:
        return jnp.matmul(
            *((x, self.values) if transpose else (self.values, x)), precision="highest"
        )

    def with_terms(self, transpose: bool) -> Callable[[Array], tuple[Array, Array]]:
        sizes = self.magnitudes()
        return lambda x: (self.matvec(x, transpose), sizes.matvec(jnp.abs(x), transpose))

    def diagonal(self) -> Array:
        return jnp.diagonal(self.values)

    def magnitudes(self) -> "DenseMatrix":
        return DenseMatrix(jnp.abs(self.values))

    def divided(self, rows: Array, columns: Array) -> "DenseMatrix":
        return DenseMatrix(self.values / rows[:, None] / columns)

    def to_dense(self) -> Array:
        return self.values
