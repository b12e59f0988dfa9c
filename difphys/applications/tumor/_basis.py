"""Gaussians on a lattice, whose weighted sum is the initial density."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import ndimage

from difphys.errors import InputError
from difphys.grid import Grid, along_axes

_MAX_SIZE = 5000


class GaussianBasis(eqx.Module):
    """Gaussians of height 1 and standard deviation `width`, at some of the nodes of a lattice.

    Attributes:
        axes: the lattice's positions along each axis.
        nodes: the index of each Gaussian in the lattice, `(dim, size)`.
    """

    grid: Grid = eqx.field(static=True)
    width: float = eqx.field(static=True)
    axes: list[Array]
    nodes: Array

    @classmethod
    def covering(
        cls, grid: Grid, region: ArrayLike, width: float, spacing: float | None = None
    ) -> Self:
        """Those whose centers lie in `region`, a mask. `spacing` is 1.5 widths by default."""
        mask, spacing = np.asarray(region, bool), 1.5 * width if spacing is None else spacing
        if mask.shape != grid.shape or not mask.any():
            raise InputError(f"The region must be a mask of shape {grid.shape} that is not empty.")
        if not (width > 0 and spacing > 0):
            raise InputError("The width and the spacing of the Gaussians must be positive.")
        axes = []
        for part, h in zip(
            ndimage.find_objects(mask.astype(np.uint8))[0], grid.spacing, strict=True
        ):
            count = int((part.stop - 1 - part.start) * h / spacing) + 1
            axes.append(
                (part.start + part.stop - 1) * h / 2
                + spacing * (np.arange(count) - (count - 1) / 2)
            )
        cells = (np.rint(x / h).astype(int) for x, h in zip(axes, grid.spacing, strict=True))
        nodes = np.argwhere(mask[np.ix_(*cells)]).T
        if not 0 < nodes.shape[1] <= _MAX_SIZE:
            raise InputError(
                f"The region holds {nodes.shape[1]} Gaussians, and must hold from 1 to "
                f"{_MAX_SIZE}. Choose another width."
            )
        return cls(grid, float(width), [jnp.asarray(x) for x in axes], jnp.asarray(nodes))

    @property
    def size(self) -> int:
        return self.nodes.shape[1]

    @property
    def centers(self) -> Array:
        """Of shape `(size, dim)`."""
        return jnp.stack([x[i] for x, i in zip(self.axes, self.nodes, strict=True)], axis=1)

    def __call__(self, weights: Array) -> Array:
        field = jnp.zeros([len(x) for x in self.axes], weights.dtype).at[*self.nodes].set(weights)
        profiles = self._profiles(self.axes, self.width**2)
        return along_axes([profile.T.astype(field.dtype) for profile in profiles], field)

    def transpose(self, field: Array) -> Array:
        """The sum of `field` times each Gaussian."""
        return self._sums(field, self.axes, self.width**2)[*self.nodes]

    def gram(self, weight: Array, spread: ArrayLike) -> Array:
        """The sums of `weight` times the product of two Gaussians, after these have diffused
        freely with `k t = spread`. Such a product is a Gaussian midway between the two."""
        variance = self.width**2 + 2 * jnp.asarray(spread)
        midpoints = [jnp.linspace(x[0], x[-1], 2 * len(x) - 1) for x in self.axes]
        sums = self._sums(weight, midpoints, variance / 2)[
            *(self.nodes[:, None] + self.nodes[..., None])
        ]
        squared = jnp.sum((self.centers[:, None] - self.centers) ** 2, axis=-1)
        return (
            (self.width**2 / variance) ** self.grid.dim * jnp.exp(-squared / (4 * variance)) * sums
        )

    def _profiles(self, axes: list[Array], variance: ArrayLike) -> list[Array]:
        cells = (h * jnp.arange(n) for n, h in zip(self.grid.shape, self.grid.spacing, strict=True))
        pairs = zip(axes, cells, strict=True)
        return [jnp.exp(-((x - centers[:, None]) ** 2) / (2 * variance)) for centers, x in pairs]

    def _sums(self, field: Array, axes: list[Array], variance: ArrayLike) -> Array:
        return along_axes([p.astype(field.dtype) for p in self._profiles(axes, variance)], field)
