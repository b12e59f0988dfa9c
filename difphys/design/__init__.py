"""Parts from which designs are written: densities for topology, and displacements for shape."""

from difphys.design._densities import hold, project, ramp, simp
from difphys.design._filters import Filter
from difphys.design._maxima import p_norm, smooth_max, smooth_min, von_mises
from difphys.design._shape import Shape
from difphys.design._surface import surface

__all__ = [
    "Filter",
    "Shape",
    "hold",
    "p_norm",
    "project",
    "ramp",
    "simp",
    "smooth_max",
    "smooth_min",
    "surface",
    "von_mises",
]
