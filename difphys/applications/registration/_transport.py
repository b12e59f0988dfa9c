"""The formulation of Mang et al.: the image itself is transported, on a periodic box.

    minimize |m(1) - fixed|^2 / 2 + <A v, v> / 2  subject to  m_t + v . grad m = 0,  m(0) = moving

The hand-derived derivatives discretize the paper's equations (7), (8) and (14). The adjoint is a
transport equation too, so they only ever interpolate, where autodiff has to scatter.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from difphys.applications.registration._settings import check_choice
from difphys.applications.registration._sobolev import Sobolev
from difphys.base import PyTree, kernel
from difphys.core import Adjoint, Evolution, LeastSquares, Linearization, Problem, as_floats
from difphys.errors import InputError
from difphys.grid import (
    Characteristics,
    Grid,
    advection_step,
    continuity_step,
    divergence,
    gradient,
)


class Transport(eqx.Module):
    """The paper's equations for one pair of images, in `num_steps` semi-Lagrangian steps."""

    prior: Sobolev
    fixed: Array
    moving: Array
    num_steps: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def grid(self) -> Grid:
        return self.prior.grid

    def pieces(self, velocity: Array) -> Array:
        """The velocity that moves the image, with a first axis for the intervals of time."""
        shape = (self.grid.dim, *self.grid.shape)
        if shape not in (velocity.shape, velocity.shape[1:]):
            raise InputError(
                f"A velocity has shape {shape}, or one more axis in front, not {velocity.shape}."
            )
        pieces = self.prior.project(velocity).reshape(-1, *shape)
        if self.num_steps % len(pieces):
            raise InputError(f"{self.num_steps} steps do not divide into {len(pieces)} intervals.")
        return pieces

    def during(self, pieces: PyTree, k: Array) -> PyTree:
        """Of values for each interval, those for step `k`."""
        count = len(jax.tree.leaves(pieces)[0])
        index = 0 if count == 1 else k // (self.num_steps // count)
        return jax.tree.map(lambda x: x[index], pieces)

    def paths(self, velocity: Array, direction: int) -> Characteristics:
        """The characteristics of every interval, forward (1) or backward (-1) in time."""
        dt = direction / self.num_steps
        one = partial(Characteristics, self.grid, dt=dt, order=self.order)
        return jax.lax.map(one, self.pieces(velocity))

    def sweep(
        self, step: Callable, paths: Characteristics, start: Array, source: Callable | None
    ) -> Array:
        """The states at all times. The continuity equation is solved from t = 1 back to t = 0.

        `source(k, j)` is the right-hand side in step `k` at time `j`, which is `k` or `k + 1`.
        """
        backward = step is continuity_step

        def advance(state: Array, k: Array) -> tuple[Array, Array]:
            times = (k + 1, k) if backward else (k, k + 1)
            ends = None if source is None else tuple(source(k, j) for j in times)
            state = step(self.during(paths, k), state, ends)
            return state, state

        states = jax.lax.scan(advance, start, jnp.arange(self.num_steps), reverse=backward)[1]
        return jnp.concatenate([states, start[None]] if backward else [start[None], states])

    def force(self, like: Array, scalars: Array, vectors: Array) -> Array:
        """The derivative `K [integral of scalar * vector dt]`, by the trapezoidal rule."""
        count = like.size // vectors[0].size
        length, totals = self.num_steps // count, []
        for first in range(0, self.num_steps, length):
            terms = [scalars[j] * vectors[j] for j in range(first, first + length + 1)]
            totals.append(sum(terms[1:-1], (terms[0] + terms[-1]) / 2))
        weight = self.grid.cell_volume / self.num_steps
        return self.prior.project(weight * jnp.stack(totals).reshape(like.shape))

    def slopes(self, states: Array) -> Array:
        return jax.lax.map(partial(gradient, self.grid), states)

    def product(
        self, velocity: Array, slopes: Array, adjoints: Array | None, backward: Characteristics
    ) -> Callable[[Array], Array]:
        """The product with the Hessian of the distance; without `adjoints`, with Gauss-Newton's."""
        forward = self.paths(velocity, 1)

        def apply(step: Array) -> Array:
            pieces = self.pieces(step)

            def push(k: Array, j: Array) -> Array:
                first, *rest = self.during(pieces, k) * slopes[j]
                return -sum(rest, first)

            def leak(k: Array, j: Array) -> Array:
                assert adjoints is not None
                return -divergence(self.grid, adjoints[j] * self.during(pieces, k))

            changes = self.sweep(advection_step, forward, jnp.zeros_like(self.moving), push)
            source = None if adjoints is None else leak
            increments = self.sweep(continuity_step, backward, -changes[-1], source)
            result = self.force(step, increments, slopes)
            if adjoints is None:
                return result
            return result + self.force(step, adjoints, self.slopes(changes))

        return apply


def transport_problem(
    fixed: ArrayLike,
    moving: ArrayLike,
    prior: Sobolev,
    *,
    num_steps: int = 4,
    order: int = 3,
    derivatives: str = "adjoint",
) -> Problem:
    """The paper's problem for two smooth, periodic arrays on the prior's grid.

    The parameter is the velocity, of shape `(dim, *shape)`. With one more axis in front it is
    constant on each of that many intervals of time. The state is the transported image.

    Args:
        fixed: the reference image.
        moving: the template image.
        prior: the regularization model.
        num_steps: steps in time.
        order: of the interpolation, 1 or 3.
        derivatives: "adjoint" for the paper's equations, which are consistent, or "autodiff" for
            the exact derivatives of the discrete problem.
    """
    check_choice("derivatives", derivatives, ("adjoint", "autodiff"))
    target, template = as_floats((jnp.asarray(fixed), jnp.asarray(moving)), "The images")
    if not target.shape == template.shape == prior.grid.shape:
        raise InputError(
            f"Both images must have the grid's shape {prior.grid.shape}, "
            f"not {target.shape} and {template.shape}."
        )
    if num_steps < 1:
        raise InputError(f"num_steps must be at least 1, not {num_steps}.")
    transport, volume = Transport(prior, target, template, num_steps, order), prior.grid.cell_volume
    adjoint = Adjoint(_gradient, _gauss_newton, _hessian, exact=False, args=transport)
    return Problem(
        Evolution(_step, template, num_steps, save="last", args=transport),
        LeastSquares(_last, target, weight=volume),
        prior,
        inner_product=volume,
        adjoint=adjoint if derivatives == "adjoint" else None,
    )


def transport_of(problem: Problem) -> Transport:
    """The equations behind a problem that `transport_problem` made."""
    for part in jax.tree.leaves(problem.model, is_leaf=lambda x: isinstance(x, Transport)):
        if isinstance(part, Transport):
            return part
    raise InputError("This needs a problem made by `transport_problem`.")


@kernel
def transported_determinant(problem: Problem, velocity: Array) -> Array:
    """The Jacobian determinant of the flow, by the paper's equation (13) and without the map.

    It solves `psi_t + v . grad psi = psi div v` from one: the growth of the volume that arrives
    at each node.
    """
    transport = transport_of(problem)
    paths = transport.paths(velocity, 1)

    def advance(k: Array, volume: Array) -> Array:
        step = transport.during(paths, k)
        return step.stencil(volume) / step.compression

    return jax.lax.fori_loop(0, transport.num_steps, advance, jnp.ones_like(transport.moving))


def _step(image: Array, velocity: Array, k: Array, transport: Transport) -> Array:
    now = transport.during(transport.pieces(velocity), k)
    paths = Characteristics(transport.grid, now, 1 / transport.num_steps, transport.order)
    return advection_step(paths, image)


def _last(image: Array, velocity: Array) -> Array:
    return image


def _gradient(point: Linearization, transport: Transport) -> tuple:
    velocity, states = point.params, point.state
    backward, slopes = transport.paths(velocity, -1), transport.slopes(states)
    adjoints = transport.sweep(continuity_step, backward, transport.fixed - states[-1], None)
    multiplier = transport.grid.cell_volume * adjoints
    return transport.force(velocity, adjoints, slopes), multiplier, slopes, backward


def _gauss_newton(
    point: Linearization, _: Array, slopes: Array, backward: Characteristics, transport: Transport
) -> Callable[[Array], Array]:
    return transport.product(point.params, slopes, None, backward)


def _hessian(
    point: Linearization,
    multiplier: Array,
    slopes: Array,
    backward: Characteristics,
    transport: Transport,
) -> Callable[[Array], Array]:
    adjoints = multiplier / transport.grid.cell_volume
    return transport.product(point.params, slopes, adjoints, backward)
