"""The regularization models of a velocity, and the preconditioner that inverts them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys.core import Prior, Reduced, as_floats, require
from difphys.errors import InputError
from difphys.grid import Grid, from_modes, leray, to_modes, wavenumbers

_ORDERS = {"h1": 1, "h2": 2, "h3": 3, "h1-div": 1, "incompressible": 1}
MODELS = tuple(_ORDERS)


class Sobolev(Prior):
    """The prior `<A v, v> / 2` on a periodic grid, integrated over the box.

    `A = beta (-laplacian)^order`, which is the H1, H2 or H3 seminorm. A velocity has shape
    `(dim, *shape)`, or `(intervals, dim, *shape)` if it is piecewise constant in time.

    Args:
        grid: the box.
        beta: the weight.
        order: 1, 2 or 3.
        divergence: the weight of the squared H1 norm of `div v`, as in the H1-div model.
        incompressible: whether only the divergence-free part of a velocity moves the image.
        length: the unit of length in which derivatives beyond the first are taken.
    """

    grid: Grid = eqx.field(static=True)
    beta: Array
    divergence: Array
    length: Array
    order: int = eqx.field(static=True)
    incompressible: bool = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        beta: ArrayLike,
        order: int = 2,
        *,
        divergence: ArrayLike = 0.0,
        incompressible: bool = False,
        length: ArrayLike = 1.0,
    ):
        if order not in (1, 2, 3):
            raise InputError(f"The order of the regularization is 1, 2 or 3, not {order}.")
        numbers = as_floats((beta, divergence, length), "The weights")
        require(lambda x: 0 < x < np.inf, numbers[::2], "beta and length must be positive.")
        require(lambda x: 0 <= x < np.inf, numbers[1], "divergence must not be negative.")
        self.grid, self.order, self.incompressible = grid, order, incompressible
        self.beta, self.divergence, self.length = numbers

    def on(self, grid: Grid, beta: ArrayLike | None = None) -> "Sobolev":
        """The same model on another grid, and with another `beta` if one is given."""
        return Sobolev(
            grid,
            self.beta if beta is None else beta,
            self.order,
            divergence=self.divergence,
            incompressible=self.incompressible,
            length=self.length,
        )

    def __call__(self, velocity: Array) -> Array:
        return _energy(self, velocity)

    def curvature(self, velocity: Array, step: Array) -> Array:
        """The derivative of the prior at `step`: it is quadratic."""
        return self._share(step) * self._multiply(step, lambda a, b, _: (a, b))

    def solve(self, derivative: Array, shift: Array | float = 0.0) -> Array:
        """Invert `curvature` plus `shift` times the identity.

        A constant velocity costs nothing, and is treated like the longest wave.
        """
        share = self._share(derivative)

        def inverse(a: Array, b: Array, squared: Array) -> tuple[Array, Array]:
            a = jnp.where(a > 0, a, jnp.min(jnp.where(a > 0, a, jnp.inf))) + shift / share
            return 1 / a, -b / (a * (a + b * squared))

        return self._multiply(derivative, inverse) / share

    def project(self, velocity: Array) -> Array:
        """The part of a velocity that moves the image."""
        if not self.incompressible:
            return velocity
        if velocity.ndim == self.grid.dim + 1:
            return leray(self.grid, velocity)
        return jax.vmap(self.project)(velocity)

    def _share(self, velocity: Array) -> float:
        """The weight of one node in the integral over space and time."""
        steady = velocity.ndim == self.grid.dim + 1
        return self.grid.cell_volume / (1 if steady else len(velocity))

    def _multiply(self, velocity: Array, symbol: Callable[..., tuple[Array, Array]]) -> Array:
        """Multiply each mode by `a I + b k k'`. `symbol` makes a and b from A's and `k' k`."""
        grid, dtype = self.grid, velocity.dtype
        beta, weight, length = (x.astype(dtype) for x in (self.beta, self.divergence, self.length))
        squared = sum(k**2 for k in wavenumbers(grid, dtype))
        odd = wavenumbers(grid, dtype, odd=True)
        a, b = symbol(
            beta * squared * (length**2 * squared) ** (self.order - 1),
            weight * (1 + length**2 * squared),
            sum(k**2 for k in odd),
        )
        component = -grid.dim - 1
        modes = jnp.unstack(to_modes(grid, velocity), axis=component)
        along = b * sum(k * mode for k, mode in zip(odd, modes, strict=True))
        result = [a * mode + k * along for k, mode in zip(odd, modes, strict=True)]
        return from_modes(grid, jnp.stack(result, component))


@jax.custom_jvp
def _energy(prior: Sobolev, velocity: Array) -> Array:
    return jnp.sum(velocity * prior.curvature(velocity, velocity)) / 2


def _energy_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A is symmetric, so the gradient takes one pair of transforms, where autodiff takes two."""
    prior, velocity = primals
    force = prior.curvature(velocity, velocity)
    change = jnp.zeros((), velocity.dtype)
    if not _is_zero(tangents[1]):
        change += jnp.sum(force * tangents[1])
    if not all(map(_is_zero, jax.tree.leaves(tangents[0]))):
        weights = jax.tree.map(lambda t, p: 0 * p if _is_zero(t) else t, tangents[0], prior)
        change += jax.jvp(lambda p: _energy.fun(p, velocity), (prior,), (weights,))[1]
    return jnp.sum(velocity * force) / 2, change


_energy.defjvp(_energy_jvp, symbolic_zeros=True)


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def named_prior(model: str, grid: Grid, beta: float, divergence: float, length: float) -> Sobolev:
    """One of `MODELS`. Only "h1-div" penalizes the divergence."""
    return Sobolev(
        grid,
        beta,
        _ORDERS[model],
        divergence=divergence if model == "h1-div" else 0.0,
        incompressible=model == "incompressible",
        length=length,
    )


def inverse_regularization(reduced: Reduced) -> Callable[[Array], Array]:
    """The preconditioner `A^-1`, for `GaussNewton(preconditioner=...)` with a `Sobolev` prior."""
    return reduced.problem.regularizer.solve
