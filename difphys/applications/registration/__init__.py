"""Diffeomorphic image registration by Gauss-Newton-Krylov, after Mang et al."""

from difphys.applications.registration._register import Registration, register
from difphys.applications.registration._schedule import solve_transport
from difphys.applications.registration._settings import PRESETS, Settings
from difphys.applications.registration._sobolev import Sobolev, inverse_regularization
from difphys.applications.registration._transport import transport_problem, transported_determinant
from difphys.applications.registration._two_level import TwoLevel
from difphys.applications.registration._warp import Field, dice, resample, warp_image, warp_points

__all__ = [
    "PRESETS",
    "Field",
    "Registration",
    "Settings",
    "Sobolev",
    "TwoLevel",
    "dice",
    "inverse_regularization",
    "register",
    "resample",
    "solve_transport",
    "transport_problem",
    "transported_determinant",
    "warp_image",
    "warp_points",
]
