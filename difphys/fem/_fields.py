"""What a weak form is given: fields at a point, and coefficients that vary over the mesh."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from difphys.base import is_concrete, on_device
from difphys.errors import InputError
from difphys.fem._numbering import Numbering


class Field(eqx.Module):
    """A finite element function at one point.

    Attributes:
        value: A scalar, or (components,).
        grad: (dim,), or (components, dim) with `grad[i, j]` the derivative of component `i` along
            axis `j`. On a surface it lies in the surface. On a `Boundary` it is that of the cell
            which the facet bounds.
        x: The point, (dim,).
        normal: The outward unit normal on a `Boundary`, and None elsewhere.
        cell_size: A length that measures the cell, for penalties and stabilization: the side of a
            square or cube, and about the least height of other cells.
    """

    value: Array
    grad: Array
    x: Array
    normal: Array | None = None
    # From the facet's own nodes, so that a form which needs no more couples no others.
    _tangential: Array | None = None
    cell_size: Array | None = None

    @property
    def div(self) -> Array:
        """The divergence of a vector field."""
        if self.grad.shape != self.x.shape * 2:
            raise InputError(
                f"Only a field with a component for each axis has a divergence, and this one has "
                f"values of shape {self.value.shape}."
            )
        return sum((self.grad[i, i] for i in range(1, len(self.x))), self.grad[0, 0])

    @property
    def tangential_grad(self) -> Array:
        """On a `Boundary`, `grad` without its part along the normal. Elsewhere it is `grad`."""
        if self._tangential is not None:
            return self._tangential
        if self.normal is None:
            return self.grad
        return self.grad - jnp.sum(self.grad * self.normal, -1, keepdims=True) * self.normal


class TwoSided(eqx.Module):
    """A function at one point of a facet between two cells, as a `Field` from each."""

    first: Field
    second: Field

    @property
    def jump(self) -> Field:
        """The first less the second."""
        return self._combined(1, -1)

    @property
    def mean(self) -> Field:
        return self._combined(0.5, 0.5)

    @property
    def x(self) -> Array:
        return self.first.x

    @property
    def normal(self) -> Array | None:
        """From the first cell into the second."""
        return self.first.normal

    @property
    def cell_size(self) -> Array:
        """That of the smaller cell."""
        assert self.first.cell_size is not None
        assert self.second.cell_size is not None
        return jnp.minimum(self.first.cell_size, self.second.cell_size)

    def _combined(self, a: float, b: float) -> Field:
        parts = ((f.value, f.grad, f.tangential_grad) for f in (self.first, self.second))
        value, grad, tangential = (a * x + b * y for x, y in zip(*parts, strict=True))
        return Field(value, grad, self.x, self.normal, tangential, self.cell_size)


class Coefficient(eqx.Module):
    """Values whose leading axis runs over the regions, cells, nodes or quadrature points."""

    values: Array
    per: Literal["region", "cell", "node", "quadrature point"] = eqx.field(static=True)
    numbering: Numbering | None = None  # of nodes that are not those of the space at hand


def user_array(values: ArrayLike) -> Array:
    """A copy, in which large whole numbers do not wrap. A list may hold traced values."""
    return on_device(values) if is_concrete(values) else jnp.asarray(values)


def per_region(values: ArrayLike) -> Coefficient:
    """One value or tensor for each region, in the order of `mesh.labels`."""
    return Coefficient(user_array(values), "region")


def per_cell(values: ArrayLike) -> Coefficient:
    """One value or tensor for each cell, blocks concatenated."""
    return Coefficient(user_array(values), "cell")


def per_point(values: ArrayLike) -> Coefficient:
    """One value or tensor for each quadrature point, as `Space.evaluate` gives them."""
    return Coefficient(user_array(values), "quadrature point")


def at_points(function: Callable[[Array], ArrayLike], points: Array) -> Array:
    """A function of one position (dim,) at each row of `points`."""
    return jax.vmap(lambda x: jnp.asarray(function(x)))(points)
