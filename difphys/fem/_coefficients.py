"""What a weak form is given: fields at a point, and coefficients that vary over the mesh."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from difphys.base import is_concrete, on_device


class Field(eqx.Module):
    """A finite element function at one point.

    Attributes:
        value: A scalar, or (components,).
        grad: (dim,), or (components, dim) with `grad[i, j]` the derivative of component `i` along
            axis `j`. On a surface it lies in the surface. On a `Boundary` it is that of the cell
            which the facet bounds.
        x: The point, (dim,).
        normal: The outward unit normal on a `Boundary`, and None elsewhere.
    """

    value: Array
    grad: Array
    x: Array
    normal: Array | None = None
    # From the facet's own nodes, so that a form which needs no more couples no others.
    _tangential: Array | None = None

    @property
    def tangential_grad(self) -> Array:
        """On a `Boundary`, `grad` without its part along the normal. Elsewhere it is `grad`."""
        if self._tangential is not None:
            return self._tangential
        if self.normal is None:
            return self.grad
        return self.grad - jnp.sum(self.grad * self.normal, -1, keepdims=True) * self.normal


class Coefficient(eqx.Module):
    """Values whose leading axis runs over the regions, the cells or the nodes."""

    values: Array
    per: Literal["region", "cell", "node"] = eqx.field(static=True)


def user_array(values: ArrayLike) -> Array:
    """A copy, in which large whole numbers do not wrap. A list may hold traced values."""
    return on_device(values) if is_concrete(values) else jnp.asarray(values)


def per_region(values: ArrayLike) -> Coefficient:
    """One value or tensor for each region, in the order of `mesh.labels`."""
    return Coefficient(user_array(values), "region")


def per_cell(values: ArrayLike) -> Coefficient:
    """One value or tensor for each cell, blocks concatenated."""
    return Coefficient(user_array(values), "cell")


def per_node(values: ArrayLike) -> Coefficient:
    """One value or tensor for each node. It is interpolated, and reaches the form as a `Field`."""
    return Coefficient(user_array(values), "node")
