"""A stencil's matrix as its diagonals, which need no table of indices."""

import functools
import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.linalg._jacobian import probe
from difphys.linalg._solver import Structured
from difphys.linalg._sparse import take


class Stencil(eqx.Module):
    """The pattern of `Diagonals`. It takes the place of a `Coloring` too.

    Attributes:
        offsets: of the columns from the row, in the raveled array; zero is among them.
        grid: the shape of that array.
    """

    offsets: tuple[int, ...] = eqx.field(static=True)
    grid: tuple[int, ...] = eqx.field(static=True)

    @property
    def pattern(self) -> "Stencil":
        return self

    @property
    def shape(self) -> tuple[int, int]:
        return (int(np.prod(self.grid)),) * 2

    @property
    def nnz(self) -> int:
        return sum(self.shape[0] - abs(offset) for offset in self.offsets)

    def numbers(self) -> sp.csr_array:
        """Each entry's place among the raveled values, counted from 1."""
        rows, columns = self.positions()
        entries = np.flatnonzero(columns >= 0).astype(np.int32)
        return sp.csr_array((entries + 1, (rows[entries], columns[entries])), self.shape)

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.arange(self.shape[0], dtype=np.int32)
        columns = (np.array(self.offsets, np.int32)[:, None] + rows).ravel()
        return np.tile(rows, len(self.offsets)), np.where(columns < len(rows), columns, -1)

    def matrix(self, values: Array) -> "Diagonals":
        return Diagonals(self, values)

    def assemble(self, function: Callable[[Array], Array], x: Array) -> tuple["Diagonals", Array]:
        """The Jacobian at `x`, and whether it matches a derivative in a random direction.

        Columns a multiple of `period` apart share no row, so one derivative gives them all."""
        count = len(self.offsets)
        period = next(
            p for p in itertools.count(count) if len({o % p for o in self.offsets}) == count
        )
        rows, direction = jnp.arange(x.size, dtype=np.int32), probe(x)

        def derivative(color: Array) -> Array:
            seed = jnp.where(color == period, direction, rows % period == color)
            return jax.jvp(function, (x,), (seed,))[1]

        images = jax.lax.map(derivative, jnp.arange(period + 1))
        colors = np.add.outer(self.offsets, np.arange(period)) % period
        starts = jnp.tile(jnp.asarray(colors * x.size, np.int32), -(-x.size // period))[:, : x.size]
        matrix = Diagonals(self, take(images.ravel(), starts + rows))
        sums, eps = 2 * functools.reduce(jnp.add, abs(matrix.values)), tree.epsilon(x)
        allowed = eps**tol.HALF_DIGITS * sums + 100 * eps * sums.max()
        return matrix, ~jnp.any(abs(matrix.matvec(direction) - images[-1]) > allowed)


class Diagonals(Structured):
    """`values[k, i]` is the entry in row `i` and column `i + offsets[k]`."""

    pattern: Stencil
    values: Array

    def product(self, transpose: bool) -> Callable[[Array], Array]:
        offsets, bands = self.pattern.offsets, list(self.values)
        if transpose:
            offsets, bands = (
                tuple(-offset for offset in offsets),
                [jnp.roll(band, offset) for band, offset in zip(bands, offsets, strict=True)],
            )
        reach = max(map(abs, offsets))

        def times(x: Array) -> Array:
            # XLA would fuse `pad`, and test each index.
            padded = jax.lax.dynamic_update_slice(
                jnp.zeros(x.size + 2 * reach, x.dtype), x, [reach]
            )
            pairs = zip(bands, offsets, strict=True)
            terms = [band * padded[reach + at : reach + at + x.size] for band, at in pairs]
            return sum(terms[1:], terms[0])

        return times

    def diagonal(self) -> Array:
        return self.values[self.pattern.offsets.index(0)]

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        return self.pattern.positions()

    def arrays(self) -> list[Array]:
        return [self.values]
