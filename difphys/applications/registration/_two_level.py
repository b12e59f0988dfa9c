"""The two-level preconditioner of the paper's problem."""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from difphys.applications.registration._transport import Transport, transport_of
from difphys.core import Reduced
from difphys.grid import resample
from difphys.linalg import cg


class TwoLevel(eqx.Module):
    """Inverts the Gauss-Newton matrix on a grid of half the size, and `A` on the shorter waves.

    It is for `GaussNewton(preconditioner=TwoLevel())` on a `transport_problem`. It pays where
    `beta` is small, since then the data, which `A` knows nothing of, dominate the long waves.

    Args:
        tolerance: of CG on the coarse grid. It must be well below that of the outer CG, which
            takes its preconditioner to be one linear map.
        max_iterations: the limit on those iterations.
    """

    tolerance: float = eqx.field(default=1e-2, static=True)
    max_iterations: int = eqx.field(default=100, static=True)

    def __call__(self, reduced: Reduced) -> Callable[[Array], Array]:
        fine = transport_of(reduced.problem)
        coarse = _coarsened(fine)
        restrict = partial(resample, shape=coarse.grid.shape)
        velocity = restrict(reduced.params)
        slopes = coarse.slopes(restrict(reduced.linearization.state))
        data = coarse.product(velocity, slopes, None, coarse.paths(velocity, -1))
        volumes = coarse.grid.cell_volume / fine.grid.cell_volume

        def apply(residual: Array) -> Array:
            long_waves = restrict(residual)
            solution = cg(
                lambda step: data(step) + coarse.prior.curvature(velocity, step),
                volumes * long_waves,
                preconditioner=coarse.prior.solve,
                tolerance=self.tolerance,
                max_iterations=self.max_iterations,
                norm=lambda r, z: jnp.sqrt(jnp.sum(r * z)),
            )
            # The coarse grid has odd sizes, so it holds the long waves exactly, and no others.
            correction = solution.value - coarse.prior.solve(volumes * long_waves)
            return fine.prior.solve(residual) + resample(correction, fine.grid.shape)

        return apply


def _coarsened(fine: Transport) -> Transport:
    shape = [n // 2 - 1 + n // 2 % 2 for n in fine.grid.shape]
    return dataclasses.replace(
        fine,
        prior=fine.prior.on(fine.grid.with_shape(shape)),
        fixed=resample(fine.fixed, shape),
        moving=resample(fine.moving, shape),
    )
