"""Total variation: the prior for fields that are flat in pieces, with sharp edges between them."""

import itertools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import fem
from difphys.base import PyTree, Scalar
from difphys.core import Prior, as_floats, as_pytree_function, broadcast, require, unchanged
from difphys.errors import InputError
from difphys.grid import Grid


class TotalVariation(Prior):
    """The integral of `strength * (sqrt(|grad f|^2 + smoothing^2) - smoothing)`, for a field f.

    A jump costs its height times its length, however sharp it is. Gauss-Newton gets the lagged
    diffusivity for a curvature: that of a quadratic which lies above the prior, so that steps stay
    safe beside an edge, where the Hessian nearly vanishes.

    Args:
        domain: a `fem.Mesh` or a `grid.Grid`, with a value at each node; a grid does not wrap
            around. None stands for an array of any dimension with a spacing of one.
        strength: the regularization weight; a number, or one per node.
        smoothing: the slope below which the prior turns quadratic. Smaller values give flatter
            pieces and need more steps; a few percent of a jump per cell is usual.
        transform: gives f, such as `jnp.log` or `lambda m: m["k"]`; by default f is `m`.
    """

    strength: Array
    smoothing: Array
    transform: Callable[[PyTree], Array]
    _domain: "_OnGrid | _OnMesh"

    def __init__(
        self,
        domain: fem.Mesh | Grid | None = None,
        strength: Scalar = 1.0,
        *,
        smoothing: Scalar = 0.01,
        transform: Callable[[PyTree], Array] | None = None,
    ):
        if not isinstance(domain, fem.Mesh | Grid | None):
            raise TypeError(f"domain must be a Mesh, a Grid or None, not {type(domain).__name__}.")
        self.strength = as_floats(strength, "The strength")
        self.smoothing = as_floats(smoothing, "The smoothing")
        require(lambda s: (s >= 0) & (s < np.inf), self.strength, "The strength must be 0 or more.")
        require(lambda s: (s > 0) & (s < np.inf), self.smoothing, "The smoothing must be positive.")
        self.transform = as_pytree_function(
            unchanged if transform is None else transform, "transform"
        )
        self._domain = (
            _OnMesh(fem.Space(domain)) if isinstance(domain, fem.Mesh) else _OnGrid(domain)
        )

    def _field(self, m: PyTree) -> Array:
        field, shape = self.transform(m), self._domain.shape
        if not eqx.is_array(field) or not field.ndim or shape not in (None, field.shape):
            raise InputError(
                f"Total variation is for one array{f' of shape {shape}' if shape else ''}, not "
                f"{jax.tree.map(jnp.shape, field)}; choose it with `transform`."
            )
        return jnp.asarray(field)

    def _integrate(self, function: Callable[..., Array], *fields: Array) -> Array:
        strength = broadcast(self.strength, fields[0], "The strength")
        return self._domain.integrate(function, strength, *fields).astype(fields[0].dtype)

    def __call__(self, m: PyTree) -> Array:
        def length(square: Array) -> Array:
            return square / (jnp.sqrt(square + self.smoothing**2) + self.smoothing)

        field = self._field(m)
        return self._integrate(length, field)

    def curvature(self, m: PyTree, dm: PyTree) -> PyTree:
        """`-div(strength * grad df / sqrt(|grad f|^2 + smoothing^2))`, taken back to `m`."""

        def energy(change: Array, square: Array) -> Array:
            return change / (2 * jnp.sqrt(square + self.smoothing**2))

        field, change = jax.jvp(self._field, (m,), (dm,))
        product = jax.grad(lambda df: self._integrate(energy, df, field))(change)
        return jax.vjp(self._field, m)[1](product)[0]


class _OnGrid(eqx.Module):
    """The mean over all one-sided differences, so that mirroring a field changes nothing."""

    grid: Grid | None = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...] | None:
        return self.grid.shape if self.grid else None

    def integrate(self, function: Callable[..., Array], weight: Array, *fields: Array) -> Array:
        """Of the weight times a function of each field's squared slope."""
        dim = fields[0].ndim
        spacing = self.grid.spacing if self.grid else (1.0,) * dim

        def square(field: Array, sides: tuple[int, ...]) -> Scalar:
            return sum(
                jnp.pad(
                    jnp.diff(field, axis=axis) / spacing[axis],
                    [(side, 1 - side) if other == axis else (0, 0) for other in range(dim)],
                )
                ** 2
                for axis, side in enumerate(sides)
            )

        corners = itertools.product((0, 1), repeat=dim)
        total = sum(function(*(square(field, sides) for field in fields)) for sides in corners)
        return jnp.sum(weight * total) * math.prod(spacing) / 2**dim


class _OnMesh(eqx.Module):
    space: fem.Space

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.space.num_nodes,)

    def integrate(self, function: Callable[..., Array], weight: Array, *fields: Array) -> Array:
        def pointwise(factor: fem.Field, *values: fem.Field) -> Array:
            return factor.value * function(*(jnp.sum(value.grad**2) for value in values))

        return self.space.integrate(pointwise, *map(fem.per_node, (weight, *fields)))
