"""Differentiable operators on regular 2D and 3D grids: derivatives, interpolation, transport."""

from difphys.grid._axes import (
    along_axes,
    averaging_matrix,
    extent,
    interpolation_matrix,
    nearest_known,
)
from difphys.grid._diffusion import Diffusion, face_means, net_inflow
from difphys.grid._fft import from_modes, to_modes
from difphys.grid._grid import Grid, fft_size
from difphys.grid._image import Image, checked_affine, same_grid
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
    "along_axes",
    "averaging_matrix",
    "box_mean",
    "central_divergence",
    "central_gradient",
    "checked_affine",
    "compose",
    "continuity_step",
    "divergence",
    "extent",
    "face_means",
    "fft_size",
    "flow_by_squaring",
    "flow_by_steps",
    "flow_determinant",
    "fourier_multiply",
    "from_modes",
    "gaussian_mean",
    "gradient",
    "interpolate",
    "interpolation_matrix",
    "jacobian_determinant",
    "laplacian",
    "leray",
    "nearest_known",
    "net_inflow",
    "resample",
    "same_grid",
    "smooth",
    "solve_advection",
    "solve_continuity",
    "to_modes",
    "warp",
    "wavenumbers",
]
