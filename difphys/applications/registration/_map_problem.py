"""The problem that `register` solves on one level: find the velocity whose flow aligns two images.

The state is the map, not the image. It lives on the velocity's grid, which is coarser than the
images, and the moving image is interpolated only once, through it. So the transport is cheap and
blurs nothing. The model is scaling and squaring: each step composes the map with itself.
"""

import itertools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from difphys.applications.registration._distances import Comparison
from difphys.applications.registration._lattice import transposed
from difphys.applications.registration._sobolev import Sobolev
from difphys.core import Adjoint, Evolution, Linearization, Loss, Problem, Reduced
from difphys.grid import Grid, along_axes, central_gradient, interpolate

NUM_SQUARINGS = 5

# The entries (i, j), i <= j, of a symmetric matrix at each node, stacked on a first axis.
Tensor = Array


class Flow(eqx.Module):
    """From a velocity in millimetres to a displacement in nodes of its grid.

    `taper` is one factor per axis. It brings the velocity to zero at the faces of the box, so that
    the map continues as the identity outside.
    """

    prior: Sobolev
    taper: Sequence[Array]

    def first(self, velocity: Array) -> Array:
        moving = self.tapered(self.prior.project(velocity))
        steps = [h * 2**NUM_SQUARINGS for h in self.prior.grid.spacing]
        return jnp.stack([part / step for part, step in zip(moving, steps, strict=True)])

    def tapered(self, field: Array) -> Array:
        for factor in self.taper:
            field *= factor
        return field

    def __call__(self, velocity: Array) -> Array:
        return jax.lax.fori_loop(0, NUM_SQUARINGS, lambda _, u: square(u), self.first(velocity))


class MapLoss(Loss):
    """The distance between the fixed image and the moving one seen through a displacement.

    `tables` are the moving image's channels, on the lattice of the samples continued by `offset`
    nodes before them. `prolong` and `spread` interpolate from the velocity's grid to the
    samples, cubically and linearly. `ratio` is the spacing of that grid over theirs.
    """

    distance: Comparison
    tables: tuple[Array, ...]
    offset: Array
    ratio: Array
    prolong: Sequence[Array]
    spread: Sequence[Array]

    def points(self, displacement: Array) -> list[Array]:
        nodes = jnp.indices(
            [len(matrix) for matrix in self.prolong], displacement.dtype, sparse=True
        )
        return [
            node + self.offset[a] + along_axes(self.prolong, self.ratio[a] * displacement[a])
            for a, node in enumerate(nodes)
        ]

    def sample(self, points: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(interpolate(table, points, 1, "clamp") for table in self.tables)

    def __call__(self, displacement: Array, velocity: Array) -> Array:
        return self.distance(self.sample(self.points(displacement)))

    def derivatives(self, displacement: Array) -> tuple[Array, Tensor]:
        """The derivative with respect to the displacement, and the lumped Gauss-Newton matrix.

        Lumping gathers each sample's matrix onto the nodes around it, so that no product with
        the matrix has to visit the samples again.
        """
        points = self.points(displacement)
        warped, slopes = zip(*(_with_slopes(table, points) for table in self.tables), strict=True)
        residuals, stiffness = jax.grad(self.distance)(warped), self.distance.stiffness(warped)
        force = [
            self.ratio[a]
            * along_axes(
                transposed(self.prolong),
                sum(r * s[a] for r, s in zip(residuals, slopes, strict=True)),
            )
            for a in range(len(points))
        ]
        tensor = [
            along_axes(
                transposed(self.spread),
                sum(k * s[i] * s[j] for k, s in zip(stiffness, slopes, strict=True)),
            )
            * (self.ratio[i] * self.ratio[j])
            for i, j in _pairs(len(points))
        ]
        return jnp.stack(force), jnp.stack(tensor)

    def curvature(self, displacement: Array, velocity: Array, change: Array, step: Array) -> tuple:
        return _times(self.derivatives(displacement)[1], change), jnp.zeros_like(step)


def _with_slopes(table: Array, points: list[Array]) -> tuple[Array, list[Array]]:
    warped, pull_back = jax.vjp(lambda at: interpolate(table, at, 1, "clamp"), points)
    return warped, pull_back(jnp.ones_like(warped))[0]


def map_problem(flow: Flow, loss: MapLoss, derivatives: str) -> Problem:
    model = Evolution(_step, _initial, NUM_SQUARINGS, save="last", args=flow)
    adjoint = Adjoint(_gradient, _gauss_newton, exact=False, args=flow)
    return Problem(model, loss, flow.prior, adjoint=adjoint if derivatives == "adjoint" else None)


def shifted_regularization(reduced: Reduced) -> Callable[[Array], Array]:
    """The preconditioner: the inverse of the prior plus the data's mean curvature."""
    constant = jnp.ones_like(reduced.params)
    shift = jnp.mean(reduced.gauss_newton(constant))
    return lambda residual: reduced.problem.regularizer.solve(residual, shift)


def displaced(field: Array, displacement: Array) -> Array:
    """`field(x + displacement(x))`, with the displacement in nodes."""
    nodes = jnp.indices(displacement.shape[1:], displacement.dtype, sparse=True)
    return interpolate(field, [x + u for x, u in zip(nodes, displacement, strict=True)], 1, "clamp")


def square(displacement: Array) -> Array:
    return displacement + displaced(displacement, displacement)


def _initial(velocity: Array, flow: Flow) -> Array:
    return flow.first(velocity)


def _step(displacement: Array, velocity: Array, k: Array, flow: Flow) -> Array:
    return square(displacement)


def _gradient(point: Linearization, flow: Flow) -> tuple[Array, None, Tensor]:
    """The exact gradient, and the Gauss-Newton matrix, from one pass over the samples."""
    maps = point.state
    force, tensor = point.problem.loss.derivatives(maps[-1])

    def retreat(k: Array, force: Array) -> Array:
        return jax.vjp(square, maps[NUM_SQUARINGS - 1 - k])[1](force)[0]

    force = jax.lax.fori_loop(0, NUM_SQUARINGS, retreat, force)
    return jax.vjp(flow.first, point.params)[1](force)[0], None, _at_midpoint(tensor, maps[-2])


def _at_midpoint(tensor: Tensor, half: Array) -> Tensor:
    """Carry the matrix from the displacement to the velocity, given the map `h` of half the time.

    A change `dv` moves the end of a path by the integral of `dv` along it, carried to the end.
    The midpoint rule gives `Dh(y) dv(y)` with `y = h(x)`, so the matrix stays local in `y`.
    """
    dim = len(half)
    slopes = central_gradient(Grid(half.shape[1:]), half) + jnp.eye(dim, dtype=half.dtype).reshape(
        dim, dim, *(1,) * dim
    )
    carried = displaced(tensor, -displaced(half, -half))
    columns = [_times(carried, slope) for slope in slopes]
    return jnp.stack([jnp.sum(slopes[i] * columns[j], 0) for i, j in _pairs(dim)])


def _gauss_newton(point: Linearization, adjoint: None, tensor: Tensor, flow: Flow) -> Callable:
    def product(step: Array) -> Array:
        change, pull_back = jax.vjp(flow.first, step)
        return pull_back(4**NUM_SQUARINGS * _times(tensor, change))[0]

    return product


def _pairs(dim: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(dim), 2))


def _times(tensor: Tensor, vector: Array) -> Array:
    dim = len(vector)
    entry = dict(zip(_pairs(dim), tensor, strict=True))
    return jnp.stack(
        [sum(entry[min(i, j), max(i, j)] * vector[j] for j in range(dim)) for i in range(dim)]
    )
