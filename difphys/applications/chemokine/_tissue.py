"""The field of view as a mesh, and the way between its nodes and the image's pixels."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike

from difphys import fem
from difphys.base import AnyArray
from difphys.errors import InputError
from difphys.linalg import SparseMatrix


class Tissue(eqx.Module):
    """A rectangle of bilinear elements under an image, with no flux through its sides.

    The mass matrix is lumped, which keeps concentrations positive however short the decay length.

    Args:
        sources: for each pixel, whether it lies in a vessel, or the fraction of it that does.
        pixel_size: in micrometers.
        cell_size: of the elements, in micrometers; by default that of the pixels.
        stride: to observe only the pixels `[::stride, ::stride]`.
    """

    stiffness: SparseMatrix
    mass: Array
    load: Array  # the integral of the sources times each shape function
    cells: tuple[int, int] = eqx.field(static=True)
    _rows: SparseMatrix  # the mean of each node's hat function over each pixel
    _columns: SparseMatrix

    def __init__(
        self,
        sources: ArrayLike,
        pixel_size: float,
        cell_size: float | None = None,
        *,
        stride: int = 1,
    ):
        sources = check_sources(sources)
        check_length("pixel size", pixel_size)
        cell_size = pixel_size if cell_size is None else check_length("cell size", cell_size)
        height, width = (pixels * float(pixel_size) for pixels in sources.shape)
        rows, columns = (max(round(side / cell_size), 1) for side in (height, width))
        self.cells = rows, columns
        space = fem.Space(fem.rectangle(columns, rows, (width, height), "quad"))
        self.stiffness, self.mass = space.matrix(_laplace), space.lumped_mass()
        down, across = map(_overlaps, sources.shape, self.cells)
        self.load = jnp.asarray((down @ sources @ across.T).ravel() * pixel_size**2)
        self._rows = SparseMatrix.from_scipy(down.T.tocsr()[::stride])
        self._columns = SparseMatrix.from_scipy(across.T.tocsr()[::stride])

    def pixel_means(self, values: AnyArray) -> Array:
        """The mean over each pixel of a field with these values at the nodes."""
        grid = jnp.asarray(values).reshape(self.cells[0] + 1, self.cells[1] + 1)
        return (self._rows @ (self._columns @ grid.T).T).astype(grid.dtype)

    def _spread(self, image: Array) -> Array:
        """The transpose of `pixel_means`."""
        return (
            self._columns.matvec(self._rows.matvec(image, True).T, True)
            .T.ravel()
            .astype(image.dtype)
        )


def _laplace(u: fem.Field, v: fem.Field) -> Array:
    return u.grad @ v.grad


def _overlaps(pixels: int, cells: int) -> sp.csr_array:
    """The integral of each node's hat function over each pixel, in pixels."""
    width = pixels / cells
    edges = np.union1d(np.arange(pixels + 1), np.linspace(0, pixels, cells + 1))
    middles, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    cell, pixel = np.minimum(middles // width, cells - 1), np.minimum(middles // 1, pixels - 1)
    fraction = middles / width - cell
    values = np.concatenate([lengths * (1 - fraction), lengths * fraction])
    positions = np.concatenate([cell, cell + 1]).astype(int), np.tile(pixel, 2).astype(int)
    return sp.csr_array((values, positions), shape=(cells + 1, pixels))


def check_length(name: str, value: float | None) -> float:
    if value is None or not 0 < value < math.inf:
        raise InputError(f"The {name} must be a positive number of micrometers, not {value}.")
    return value


def check_sources(sources: ArrayLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """The mask as fractions. `shape` is that of its image."""
    sources = np.asarray(sources, float)
    if shape is not None and sources.shape != shape:
        given, wanted = (" x ".join(map(str, s)) for s in (sources.shape, shape))
        raise InputError(
            f"The mask has shape {given}, but the image has {wanted} (rows x columns). "
            "They must be the same."
        )
    if sources.ndim != 2:
        raise InputError(f"The mask of the sources must be 2D, but has shape {sources.shape}.")
    if not ((sources >= 0) & (sources <= 1)).all():
        raise InputError("The mask of the sources must hold booleans, or fractions from 0 to 1.")
    if not sources.any():
        raise InputError("The mask is empty: it marks no pixel as a source.")
    if np.ptp(sources) == 0:
        raise InputError("The mask marks every pixel as a source, which leaves no gradient to fit.")
    return sources
