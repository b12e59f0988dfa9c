"""The forward model: `c_t = div(k grad c) + rho c (1 - c)`, by Strang splitting."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from difphys.core import Evolution, Save, as_floats, require
from difphys.errors import InputError
from difphys.grid import Diffusion, Grid

GRAY_RATIO = 0.2


class Brain(eqx.Module):
    """The tissue in each cell of a 2D or 3D grid. Where there is none, no tumor can go.

    Args:
        grid: the cells.
        white, gray: the share of each kind of matter; a number, or one per cell.
        tensor: multiplies the diffusivity, `(dim, dim, *shape)`; see `fiber_tensor`.
    """

    grid: Grid = eqx.field(static=True)
    white: Array
    gray: Array
    tensor: Array | None

    def __init__(
        self,
        grid: Grid,
        white: ArrayLike = 1.0,
        gray: ArrayLike = 0.0,
        tensor: ArrayLike | None = None,
    ):
        shares = as_floats((white, gray), "The tissue")
        require(lambda x: (x >= 0) & (x <= 1.001), shares, "Shares of tissue lie between 0 and 1.")
        if any(share.shape not in ((), grid.shape) for share in shares):
            raise InputError(f"The tissue must have the grid's shape, {grid.shape}.")
        self.grid, self.tensor = grid, as_floats(tensor, "The tensor")
        self.white, self.gray = shares

    @property
    def inside(self) -> Array:
        """The cells that are at least half tissue. The others count as fluid or skull."""
        return jnp.broadcast_to(self.white + self.gray >= 0.5, self.grid.shape)

    def diffusion(self, gray_ratio: ArrayLike = GRAY_RATIO) -> Diffusion:
        """The operator for a diffusivity of 1 in white matter and `gray_ratio` in gray."""
        return Diffusion(
            self.grid, self.inside * (self.white + gray_ratio * self.gray), self.tensor
        )


def strang_step(
    diffusion: Diffusion, c: Array, spread: Array, growth: Array, tolerance: float | None = None
) -> Array:
    """Half the diffusion, the reaction in closed form, and the other half.

    `spread` is `k dt`, and `growth` is `rho dt`.
    """
    c = diffusion.step(c, spread / 2, tolerance)
    # Rounding leaves ripples ahead of the front, and the logistic curve has a pole below zero.
    # It is mirrored there: growing only the crests would seed tumor, and speed up the front.
    size, gain = jnp.abs(c), jnp.expm1(growth)
    c += c * gain * (1 - size) / (1 + gain * size)
    return diffusion.step(c, spread / 2, tolerance)


def simulate(
    brain: Brain,
    initial: ArrayLike,
    diffusivity: ArrayLike,
    growth: ArrayLike,
    duration: ArrayLike = 1.0,
    *,
    num_steps: int = 20,
    gray_ratio: ArrayLike = GRAY_RATIO,
    save: Save = "last",
) -> Array:
    """Grow a tumor. The result is differentiable in all numbers.

    Args:
        brain: where it grows.
        initial: its density at the start, from 0 to 1. What lies outside the tissue is dropped.
        diffusivity: k in white matter, in the grid's unit of length squared per unit of time.
        growth: the rate rho, per unit of time.
        duration: for how long.
        num_steps: keep `rho dt` below 0.5, and `k dt` below the square of the smallest detail.
        gray_ratio: the diffusivity in gray matter, relative to white.
        save: which states to return, as for `Evolution`.
    """
    if jnp.shape(initial) != brain.grid.shape:
        raise InputError(f"The density has shape {jnp.shape(initial)}, not {brain.grid.shape}.")
    numbers = as_floats((diffusivity, growth, duration, gray_ratio), "The rates")
    require(lambda x: x >= 0, numbers, "The rates and the duration must not be negative.")
    if num_steps < 1:
        raise InputError(f"num_steps must be at least 1, not {num_steps}.")
    k, rho, time, ratio = numbers
    model = Evolution(_step, _start, num_steps, save=save, args=brain)
    return model((initial, k * time / num_steps, rho * time / num_steps, ratio))


def _start(m: tuple, brain: Brain) -> Array:
    return brain.inside * m[0]


def _step(c: Array, m: tuple, k: Array, brain: Brain) -> Array:
    _, spread, growth, gray_ratio = m
    return strang_step(brain.diffusion(gray_ratio), c, spread, growth)
