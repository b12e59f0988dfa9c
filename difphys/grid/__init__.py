"""Differentiable operators on regular 2D and 3D grids: derivatives, interpolation, transport."""

from difphys.grid._diffusion import Diffusion
from difphys.grid._grid import Grid, fft_size
from difphys.grid._image import Image
from difphys.grid._interpolate import Stencil, interpolate
from difphys.grid._local import box_mean, central_divergence, central_gradient, gaussian_mean
from difphys.grid._maps import (
    compose,
    flow_by_squaring,
    flow_by_steps,
    flow_determinant,
    jacobian_determinant,
    warp,
)
from difphys.grid._spectral import (
    divergence,
    fourier_multiply,
    gradient,
    laplacian,
    leray,
    resample,
    smooth,
    wavenumbers,
)
from difphys.grid._transport import (
    Characteristics,
    advection_step,
    continuity_step,
    solve_advection,
    solve_continuity,
)

__all__ = [
    "Characteristics",
    "Diffusion",
    "Grid",
    "Image",
    "Stencil",
    "advection_step",
    "box_mean",
    "central_divergence",
    "central_gradient",
    "compose",
    "continuity_step",
    "divergence",
    "fft_size",
    "flow_by_squaring",
    "flow_by_steps",
    "flow_determinant",
    "fourier_multiply",
    "gaussian_mean",
    "gradient",
    "interpolate",
    "jacobian_determinant",
    "laplacian",
    "leray",
    "resample",
    "smooth",
    "solve_advection",
    "solve_continuity",
    "warp",
    "wavenumbers",
]
