"""Diffusion coefficients from fluorescence recovery after photobleaching (FRAP).

`fit_images` takes a microscope's frames, and `fit` a series on a mesh.
"""

from difphys.applications.frap._binding import Binding, Rate
from difphys.applications.frap._bleach import Timing, find_bleach_frame, looks_unbleached
from difphys.applications.frap._experiment import Experiment
from difphys.applications.frap._filters import quotient
from difphys.applications.frap._fit import Fit, fit
from difphys.applications.frap._image_fit import ImageFit, fit_images
from difphys.applications.frap._map import Map
from difphys.applications.frap._model import simulate
from difphys.applications.frap._phantom import DT, NOISE, Phantom, make_phantom
from difphys.applications.frap._regions import Region, ScalarRegion, TensorRegion
from difphys.applications.frap._sample import check_dark
from difphys.applications.frap._unknowns import Axis

__all__ = [
    "DT",
    "NOISE",
    "Axis",
    "Binding",
    "Experiment",
    "Fit",
    "ImageFit",
    "Map",
    "Phantom",
    "Rate",
    "Region",
    "ScalarRegion",
    "TensorRegion",
    "Timing",
    "check_dark",
    "find_bleach_frame",
    "fit",
    "fit_images",
    "looks_unbleached",
    "make_phantom",
    "quotient",
    "simulate",
]
