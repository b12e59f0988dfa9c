"""The inverse problem of Mang, Gholami, Davatzikos and Biros, for maps of the density."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import ndimage

from difphys.applications.derivatives import Derivatives, by_hand
from difphys.applications.tumor._adjoint import Growth, Params, adjoint_equations
from difphys.applications.tumor._basis import GaussianBasis
from difphys.applications.tumor._censored import Censored
from difphys.applications.tumor._growth import GRAY_RATIO, Brain, strang_step
from difphys.core import Evolution, Problem, Reduced, Tikhonov, as_floats, penalty_product, require
from difphys.errors import InputError
from difphys.grid import Diffusion
from difphys.optimize import held_at_bounds

_LEAST_RIDGE = 1e-5  # of the preconditioner, relative to its largest entry


class Assimilation(eqx.Module):
    """Estimates the initial density and the diffusivity, given the growth rate.

    The parameters are `weights`, one for each Gaussian of the basis, and `diffusivity`, which is
    that of white matter. The unit of time is that from the start to the last observation.

    Args:
        brain: the tissue.
        data: the density at t = 1, or those at t = 0 and t = 1 stacked.
        growth: the rate rho.
        threshold: of a density that does not exceed it, only that much is used.
        noise: the data's standard deviation.
        basis: a `GaussianBasis`, or the width for one that covers the tumor in the first map.
        num_steps: per unit of time.
        gray_ratio: the diffusivity in gray matter, relative to white.
    """

    basis: GaussianBasis
    diffusion: Diffusion
    inside: Array
    relative: Array  # the diffusivity over that of white matter
    growth: Array
    loss: Censored
    num_steps: int = eqx.field(static=True)

    def __init__(
        self,
        brain: Brain,
        data: ArrayLike,
        *,
        growth: float,
        threshold: float,
        noise: float,
        basis: GaussianBasis | float,
        num_steps: int = 10,
        gray_ratio: float = GRAY_RATIO,
    ):
        maps, shape = as_floats(np.asarray(data), "The data"), brain.grid.shape
        if maps.shape not in (shape, (1, *shape), (2, *shape)):
            raise InputError(
                f"The data must be one or two maps of shape {shape}, not {maps.shape}."
            )
        require(np.isfinite, maps, "The data hold NaN or infinity.")
        if not (noise > 0 and growth >= 0 and num_steps >= 1 and 0 <= threshold < 1):
            raise InputError(
                "noise and num_steps must be positive, growth must not be negative, and threshold "
                "must be from 0 to 1."
            )
        maps, self.inside = maps.reshape(-1, *shape), brain.inside
        if not isinstance(basis, GaussianBasis):
            seen = np.asarray((maps[0] > threshold) & self.inside)
            basis = GaussianBasis.covering(brain.grid, _around(seen, brain, basis), basis)
        self.basis, self.diffusion, self.num_steps = basis, brain.diffusion(gray_ratio), num_steps
        self.relative = brain.white + gray_ratio * brain.gray
        self.growth, level, sigma = (jnp.asarray(x, maps.dtype) for x in (growth, threshold, noise))
        self.loss = Censored(maps, self.inside, level, sigma, (0, num_steps)[-len(maps) :])

    @property
    def dt(self) -> float:
        return 1 / self.num_steps

    def model(self, duration: int = 1) -> Evolution:
        """The densities at all steps. A `duration` above 1 makes it a forecast."""
        return Evolution(_step, _start, duration * self.num_steps, args=self)

    def problem(self, strength: float = 1.0, derivatives: Derivatives = "adjoint") -> Problem:
        """With the penalty `strength / 2 * |weights|^2`, and no negative parameter.

        `derivatives` is "adjoint" for the paper's equations, which are consistent, or "autodiff"
        for the exact derivatives of the discrete problem, which are slower.
        """
        return Problem(
            self.model(),
            self.loss,
            Tikhonov(strength, weight={"weights": 1.0, "diffusivity": 0.0}),
            bounds=(0.0, None),
            adjoint=adjoint_equations(
                Growth(self.basis, self.diffusion, self.inside, self.growth, self.dt)
            )
            if by_hand(derivatives)
            else None,
        )

    def start(self, diffusivity: float) -> Params:
        """Weights that roughly draw what the first map shows, with a guess of the diffusivity."""
        first = self.loss.data[0]
        seen = jnp.where(self.inside & (first > self.loss.threshold), first, 0)
        cover = self.inside * self.basis(jnp.ones(self.basis.size, first.dtype))
        weights = self.basis.transpose(seen) / (self.basis.transpose(cover) + 1e-20)
        if len(self.loss.steps) == 1:
            weights *= jnp.exp(-self.growth)
        return {"weights": weights, "diffusivity": jnp.asarray(diffusivity, first.dtype)}

    def preconditioner(self, reduced: Reduced) -> Callable[[Params], Params]:
        """For `GaussNewton`: inverts the Hessian that a constant diffusivity would give.

        Each Gaussian then stays one, so that matrix has a closed form and needs no PDE solve.
        """
        c, m = reduced.linearization.state, reduced.params
        bend = self.loss.derivatives(c)[1]
        mean = m["diffusivity"] * jnp.sum(self.relative * c[-1]) / (jnp.sum(c[-1]) + 1e-20)
        gain = jnp.exp(self.growth * jnp.trapezoid(1 - 2 * c, dx=self.dt, axis=0))
        matrix = self.basis.gram(bend[0], 0.0) + self.basis.gram(bend[-1] * gain**2, mean)
        penalty = penalty_product(reduced.problem, m, jax.tree.map(jnp.ones_like, m), False)
        matrix += jnp.diag(penalty["weights"] + _LEAST_RIDGE * matrix.max() + 1e-20)
        free = ~held_at_bounds(m["weights"], reduced.gradient["weights"], 0, np.inf)
        matrix = jnp.where((free[:, None] & free) | jnp.eye(len(free), dtype=bool), matrix, 0)
        factor = jax.scipy.linalg.cho_factor(matrix.astype(c.dtype))
        own = jnp.sum(bend[-1] * self.diffusion(c[-1]) ** 2) + 1e-20
        return lambda r: {
            "weights": jax.scipy.linalg.cho_solve(factor, r["weights"]),
            "diffusivity": r["diffusivity"] / own,
        }


def _start(m: Params, setup: Assimilation) -> Array:
    return setup.inside * setup.basis(m["weights"])


def _step(c: Array, m: Params, k: Array, setup: Assimilation) -> Array:
    return strang_step(setup.diffusion, c, m["diffusivity"] * setup.dt, setup.growth * setup.dt)


def _around(seen: np.ndarray, brain: Brain, width: float) -> np.ndarray:
    """Within two widths of where most cells are above the threshold, which noise alone is not."""
    if not width > 0:
        raise InputError(f"The width of the Gaussians must be positive, not {width}.")
    blur = width / 2 / np.array(brain.grid.spacing)
    count, total = (
        ndimage.gaussian_filter(np.asarray(x, float), blur) for x in (seen, brain.inside)
    )
    solid = seen & (count > 0.6 * total)
    if not solid.any():
        raise InputError("The data show no tumor above the threshold.")
    return ndimage.distance_transform_edt(~solid, brain.grid.spacing) <= 2 * width
