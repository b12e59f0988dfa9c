"""The density filter, which gives a design a least length whatever the mesh."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike
from scipy.spatial import KDTree

from difphys import fem
from difphys.base import kernel, on_device, require_memory
from difphys.errors import InputError
from difphys.grid import Grid
from difphys.linalg import SparseMatrix, add_at, index_array, take

_MAX_EMPTY = 8  # places of a lattice for each cell, up to which a convolution is the faster way


class _Convolution(eqx.Module):
    """For cells on a regular lattice, of which they may leave parts empty."""

    places: Array
    spectrum: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def __matmul__(self, values: Array) -> Array:
        laid = add_at(jnp.zeros(np.prod(self.shape), values.dtype), self.places, values)
        spectrum = jnp.fft.rfftn(laid.reshape(self.shape)) * self.spectrum.astype(values.dtype)
        return take(jnp.fft.irfftn(spectrum, self.shape).ravel(), self.places)


class Filter(eqx.Module):
    """The mean of a density around each cell, with weights that fall linearly to zero at a radius.

    Call it with one value for each cell. The weights count the cells' volumes, and end at the
    boundary, so a constant stays the same. It is a PyTree of arrays, which can be passed as `args`.

    Args:
        domain: any `fem.Mesh`; a `fem.Space`, for values at its nodes; or a `grid.Grid`, for values
            of its shape.
        radius: in the unit of the coordinates.
        periodic: whether a grid's filter reaches across its faces.
    """

    _sums: _Convolution | SparseMatrix
    _volumes: Array
    _totals: Array

    def __init__(self, domain: fem.Mesh | fem.Space | Grid, radius: float, periodic: bool = False):
        if not (np.ndim(radius) == 0 and 0 < radius < np.inf):
            raise InputError(f"The radius of a filter must be a positive length, not {radius!r}.")
        if periodic and not isinstance(domain, Grid):
            raise InputError("Only the filter of a grid can be periodic.")
        centers, volumes = _cells(domain)
        volumes = volumes / volumes.mean()
        lattice = _lattice(centers)
        if lattice is None:
            matrix = _neighbors(centers, float(radius))
            self._sums, totals = SparseMatrix.from_scipy(matrix), matrix @ volumes.ravel()
        else:
            self._sums, totals = _convolution(*lattice, volumes.ravel(), float(radius), periodic)
        self._volumes, self._totals = on_device(volumes), on_device(totals.reshape(volumes.shape))

    def __call__(self, density: ArrayLike) -> Array:
        if jnp.shape(density) != self._volumes.shape:
            raise InputError(
                f"This filter takes the shape {self._volumes.shape}, not {jnp.shape(density)}."
            )
        return _filtered(self, jnp.asarray(density))

    def mean(self, density: ArrayLike) -> Array:
        """Over the whole domain, by volume: the volume fraction of a density."""
        density = jnp.asarray(density)
        return jnp.mean(self._volumes.astype(jnp.result_type(density, 0.0)) * density)


@kernel
def _filtered(by: Filter, density: Array) -> Array:
    dtype = jnp.result_type(density, 0.0)
    sums = by._sums @ (by._volumes * density).astype(dtype).ravel()
    mean = (sums.reshape(density.shape) / by._totals).astype(dtype)
    # Rounding must not leave a negative density, of which a root would be NaN.
    return mean + jax.lax.stop_gradient(jnp.clip(mean, density.min(), density.max()) - mean)


def _cells(domain: fem.Mesh | fem.Space | Grid) -> tuple[np.ndarray, np.ndarray]:
    """Where the values lie, and the volume that each stands for."""
    if isinstance(domain, fem.Mesh):
        return domain.centers, domain.volumes
    if isinstance(domain, fem.Space):
        return np.asarray(domain.points, float), np.asarray(domain.lumped_mass(), float)
    if isinstance(domain, Grid):
        nodes = np.indices(domain.shape).reshape(domain.dim, -1).T
        return nodes * np.array(domain.spacing), np.ones(domain.shape)
    raise InputError(f"A filter is for a mesh, a space or a grid, not a {type(domain).__name__}.")


def _lattice(centers: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The whole-numbered positions of the centers and their spacing, if they have such."""
    offsets = centers - centers.min(axis=0)
    extent = offsets.max() or 1.0
    jumps = np.diff(np.sort(offsets, axis=0), axis=0)
    least = np.where(jumps > 1e-7 * extent, jumps, extent).min(axis=0, initial=extent)
    counts = np.round(offsets.max(axis=0) / least)
    spacing = np.where(counts > 0, offsets.max(axis=0) / np.maximum(counts, 1), extent)
    positions = np.round(offsets / spacing)
    regular = abs(offsets / spacing - positions).max() < 1e-6
    if not regular or np.prod(counts + 1) > _MAX_EMPTY * len(centers):
        return None
    return positions.astype(int), spacing


def _convolution(
    positions: np.ndarray, spacing: np.ndarray, volumes: np.ndarray, radius: float, periodic: bool
) -> tuple[_Convolution, np.ndarray]:
    """With the sum of the weights at each cell."""
    counts = positions.max(axis=0) + 1
    reach = np.minimum(radius // spacing, counts - 1).astype(int)
    padded = (scipy.fft.next_fast_len(int(n), real=True) for n in counts + reach)
    shape = tuple(map(int, counts if periodic else padded))
    steps = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in shape))
    distances = np.sqrt(sum((k * h) ** 2 for k, h in zip(steps, spacing, strict=True)))
    spectrum = scipy.fft.rfftn(np.maximum(1 - distances / radius, 0)).real
    places = np.ravel_multi_index(tuple(positions.T), shape)
    laid = np.bincount(places, volumes, np.prod(shape)).reshape(shape)
    totals = scipy.fft.irfftn(scipy.fft.rfftn(laid) * spectrum, shape).ravel()[places]
    return _Convolution(index_array(places), on_device(spectrum), shape), totals


def _neighbors(centers: np.ndarray, radius: float) -> sp.csr_array:
    tree = KDTree(centers)
    some = tree.query_ball_point(centers[:: 1 + len(centers) // 500], radius, return_length=True)
    require_memory(int(100 * some.mean() * len(centers)), "This filter", "lower its radius")
    i, j = tree.query_pairs(radius, output_type="ndarray").T
    weights = 1 - np.linalg.norm(centers[i] - centers[j], axis=1) / radius
    half = sp.csr_array((weights, (i, j)), shape=(len(centers),) * 2)
    return sp.csr_array(half + half.T + sp.eye_array(len(centers)))
