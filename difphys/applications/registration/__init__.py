"""Diffeomorphic image registration by Gauss-Newton-Krylov, after Mang et al."""

from difphys.applications.registration._register import Registration, register
from difphys.applications.registration._settings import PRESETS, Settings
from difphys.applications.registration._warp import Field, dice, resample, warp_image, warp_points

__all__ = [
    "PRESETS",
    "Field",
    "Registration",
    "Settings",
    "dice",
    "register",
    "resample",
    "warp_image",
    "warp_points",
]
