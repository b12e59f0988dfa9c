"""What a weak form is given: fields at a point, and coefficients that vary over the mesh."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Field(eqx.Module):
    """A finite element function at one point.

    Attributes:
        value: A scalar, or (components,).
        grad: (dim,), or (components, dim) with `grad[i, j]` the derivative of component `i` along
            axis `j`. On a surface or a boundary this is the tangential gradient.
        x: The point, (dim,).
        normal: The outward unit normal on a `Boundary`, and None elsewhere.
    """

    value: Array
    grad: Array
    x: Array
    normal: Array | None = None


class Coefficient(eqx.Module):
    """Values whose leading axis runs over the regions, the cells or the nodes."""

    values: Array
    per: Literal["region", "cell", "node"] = eqx.field(static=True)


def per_region(values: ArrayLike) -> Coefficient:
    """One value or tensor for each region, in the order of `mesh.labels`."""
    return Coefficient(jnp.asarray(values), "region")


def per_cell(values: ArrayLike) -> Coefficient:
    """One value or tensor for each cell, blocks concatenated."""
    return Coefficient(jnp.asarray(values), "cell")


def per_node(values: ArrayLike) -> Coefficient:
    """One value or tensor for each node. It is interpolated, and reaches the form as a `Field`."""
    return Coefficient(jnp.asarray(values), "node")
