"""Multilinear elements on a regular grid with no flux through its sides, one axis at a time."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array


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

    def _mass_along(self, field: Array, axis: int) -> Array:
        widths = np.full(self.shape[axis], self.spacing, field.dtype)
        widths[[0, -1]] /= 2
        lumped = field * widths.reshape(-1, *[1] * (-1 - axis))
        if self.lumped:
            return lumped
        return lumped - self.spacing**2 / 6 * self._stiffness_along(field, axis)

    def _stiffness_along(self, field: Array, axis: int) -> Array:
        padding = [(0, 0)] * field.ndim
        padding[axis] = (1, 1)
        return -jnp.diff(jnp.pad(jnp.diff(field, axis=axis), padding), axis=axis) / self.spacing
