"""Growth of brain tumors, after Mang et al. Research software, not for clinical decisions."""

from difphys.applications.tumor._assimilation import Assimilation
from difphys.applications.tumor._basis import GaussianBasis
from difphys.applications.tumor._fibers import Fibers, fiber_tensor
from difphys.applications.tumor._fit import fit
from difphys.applications.tumor._growth import Brain, simulate
from difphys.applications.tumor._labels import Labels
from difphys.applications.tumor._outcome import Fit
from difphys.applications.tumor._settings import INFILTRATED, Settings

__all__ = [
    "INFILTRATED",
    "Assimilation",
    "Brain",
    "Fibers",
    "Fit",
    "GaussianBasis",
    "Labels",
    "Settings",
    "fiber_tensor",
    "fit",
    "simulate",
]
