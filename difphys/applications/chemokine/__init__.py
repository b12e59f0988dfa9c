"""Gradients of the chemokine CCL21 around lymphatic vessels, from fluorescence images."""

from difphys.applications.chemokine._fit import fit
from difphys.applications.chemokine._models import intensity, problem, steady
from difphys.applications.chemokine._outcome import Fit
from difphys.applications.chemokine._phantom import simulate, vessel
from difphys.applications.chemokine._pixels import Pixels, screen
from difphys.applications.chemokine._time_course import evolution
from difphys.applications.chemokine._tissue import Tissue, check_sources

__all__ = [
    "Fit",
    "Pixels",
    "Tissue",
    "check_sources",
    "evolution",
    "fit",
    "intensity",
    "problem",
    "screen",
    "simulate",
    "steady",
    "vessel",
]
