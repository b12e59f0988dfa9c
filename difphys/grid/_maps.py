"""Maps `x -> x + u(x)`, given by their displacement `u` in the units of the grid's spacing."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from difphys.errors import InputError
from difphys.grid._grid import Boundary, Grid, as_vector_field
from difphys.grid._interpolate import interpolate
from difphys.grid._local import central_difference
from difphys.grid._transport import (
    Characteristics,
    check_count,
    displaced,
    displaced_points,
    heun_step,
    solve_continuity,
)


def warp(
    grid: Grid,
    field: ArrayLike,
    displacement: ArrayLike,
    order: int = 1,
    boundary: Boundary = "periodic",
) -> Array:
    """`field(x + displacement(x))` at the nodes. `order` and `boundary` are `interpolate`'s."""
    field = jnp.asarray(field)
    if field.shape[-grid.dim :] != grid.shape:
        raise InputError(f"a field of shape {field.shape} does not end in the grid's {grid.shape}")
    points = displaced_points(grid, as_vector_field(grid, displacement))
    return interpolate(field, points, order, boundary)


def compose(
    grid: Grid, outer: ArrayLike, inner: ArrayLike, order: int = 1, boundary: Boundary = "periodic"
) -> Array:
    """The displacement of the map that moves a point by `inner` and then by `outer`."""
    return warp(grid, as_vector_field(grid, outer), inner, order, boundary) + inner


def flow_by_steps(grid: Grid, velocity: ArrayLike, num_steps: int = 4, order: int = 3) -> Array:
    """The displacement of the flow `x' = velocity(x)` after unit time, by RK2 steps.

    The flow of `-velocity` is the inverse map, and warping a field by that one advects it.
    """
    check_count("num_steps", num_steps, 1)
    step = heun_step(grid, as_vector_field(grid, velocity), 1 / num_steps, order)
    stencil = displaced(grid, step, order)
    return lax.fori_loop(1, num_steps, lambda _, total: step + stencil(total), step)


def flow_by_squaring(
    grid: Grid, velocity: ArrayLike, num_squarings: int = 4, order: int = 1
) -> Array:
    """The same flow, from an RK2 step of `2**-num_squarings` composed with itself repeatedly."""
    check_count("num_squarings", num_squarings, 0)
    step = heun_step(grid, as_vector_field(grid, velocity), 0.5**num_squarings, order)
    return lax.fori_loop(0, num_squarings, lambda _, u: compose(grid, u, u, order), step)


def jacobian_determinant(
    grid: Grid, displacement: ArrayLike, order: int = 2, *, periodic: bool = True
) -> Array:
    """`det(I + grad displacement)`, by central differences of order 2 or 4.

    `periodic=False` takes one-sided differences on the faces, and needs `order=2`.
    """
    displacement = as_vector_field(grid, displacement)
    if not periodic and order != 2:
        raise InputError(f"periodic=False needs order=2, not {order}")

    def entry(i: int, j: int) -> Array:
        if periodic:
            return central_difference(grid, displacement[i], j, order) + (i == j)
        return jnp.asarray(jnp.gradient(displacement[i], axis=j)) / grid.spacing[j] + (i == j)

    m = [[entry(i, j) for j in range(grid.dim)] for i in range(grid.dim)]
    if grid.dim == 2:
        return m[0][0] * m[1][1] - m[0][1] * m[1][0]
    return (
        m[0][0] * (m[1][1] * m[2][2] - m[1][2] * m[2][1])
        - m[0][1] * (m[1][0] * m[2][2] - m[1][2] * m[2][0])
        + m[0][2] * (m[1][0] * m[2][1] - m[1][1] * m[2][0])
    )


def flow_determinant(
    grid: Grid,
    velocity: ArrayLike,
    num_steps: int = 4,
    order: int = 3,
    divergence: ArrayLike | None = None,
) -> Array:
    """The Jacobian determinant of the flow of `velocity`, by transport, without forming the map.

    It is the density that the continuity equation with `-velocity` makes of a uniform one.
    `divergence` is that of `velocity`, by default spectral.
    """
    check_count("num_steps", num_steps, 1)
    paths = Characteristics(grid, velocity, -1 / num_steps, order, divergence)
    return solve_continuity(paths, paths.compression, num_steps - 1)
