"""Multilinear elements on a regular grid with no flux through its sides, one axis at a time."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from difphys.base import AnyArray, PyTree
from difphys.grid import net_inflow


class Elements(eqx.Module):
    """The grid's axes are the last ones of an array."""

    shape: tuple[int, ...] = eqx.field(static=True)
    spacing: float = eqx.field(static=True)
    lumped: bool = eqx.field(static=True)

    @property
    def _axes(self) -> range:
        return range(-len(self.shape), 0)

    def mass(self, field: Array) -> Array:
        return functools.reduce(self._mass_along, self._axes, field)

    def stiffness(self, field: Array) -> Array:
        def term(axis: int) -> Array:
            others = [other for other in self._axes if other != axis]
            return functools.reduce(self._mass_along, others, self._stiffness_along(field, axis))

        first, *rest = map(term, self._axes)
        return sum(rest, first)

    def solve(self, mass: PyTree, stiffness: AnyArray, rhs: Array) -> Array:
        """With `mass * M + stiffness * K`. Mirrored at its sides the grid is periodic, so the
        Fourier transform diagonalizes both."""
        masses, ratios, weights = np.ones(()), np.zeros(()), np.ones(())
        for axis in self._axes:
            count, along = self.shape[axis], (-1, *[1] * (-1 - axis))
            waves = np.arange(count if axis == -1 else 2 * count - 2).reshape(along)
            squares = (2 / self.spacing * np.sin(np.pi / 2 * waves / (count - 1))) ** 2
            factor = 1 - (0 if self.lumped else self.spacing**2 / 6) * squares
            masses, ratios = masses * factor, ratios + squares / factor
            weights = weights * self._widths(axis, rhs.dtype)
        mirrored = jnp.pad(
            rhs / weights.astype(rhs.dtype), [(0, n - 2) for n in self.shape], "reflect"
        )
        symbol = (masses * (mass + stiffness * ratios)).astype(rhs.dtype)
        solution = jnp.fft.irfftn(jnp.fft.rfftn(mirrored) / symbol, mirrored.shape)
        return solution[tuple(map(slice, self.shape))]

    def _widths(self, axis: int, dtype: DTypeLike) -> np.ndarray:
        widths = np.full(self.shape[axis], self.spacing, dtype)
        widths[[0, -1]] /= 2
        return widths.reshape(-1, *[1] * (-1 - axis))

    def _mass_along(self, field: Array, axis: int) -> Array:
        lumped = field * self._widths(axis, field.dtype)
        if self.lumped:
            return lumped
        return lumped - self.spacing**2 / 6 * self._stiffness_along(field, axis)

    def _stiffness_along(self, field: Array, axis: int) -> Array:
        return -net_inflow(field, {axis: 1 / self.spacing})
