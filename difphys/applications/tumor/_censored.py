"""The likelihood of densities that are seen only where they exceed a threshold."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr


class Censored(eqx.Module):
    """Half the squared misfit above the threshold. Below it, minus the logarithm of the chance
    that a noisy value falls there (Tobit's model), which is convex too.

    Attributes:
        data: densities, `(times, *shape)`; those that do not exceed `threshold` are not used.
        inside: the cells that count.
        steps: the states of the trajectory that the data belong to.
    """

    data: Array
    inside: Array
    threshold: Array
    noise: Array
    steps: tuple[int, ...] = eqx.field(static=True)

    def _terms(self, c: Array) -> Array:
        seen = self.data > self.threshold
        misfit = (c - jnp.where(seen, self.data, 0)) / self.noise
        # Beyond the clip the chance is 1 to rounding.
        room = jnp.minimum((self.threshold - c) / self.noise, 10)
        return self.inside * jnp.where(seen, misfit**2 / 2, -log_ndtr(room))

    def __call__(self, trajectory: Array, m: object) -> Array:
        return self._terms(trajectory[jnp.array(self.steps)]).sum()

    def derivatives(self, trajectory: Array) -> tuple[Array, Array]:
        """The first and the second derivative in each cell of the trajectory."""
        slope = jax.grad(lambda c: self(c, None))
        return jax.jvp(slope, (trajectory,), (jnp.ones_like(trajectory),))
