"""Diffusion coefficients from fluorescence recovery after photobleaching (FRAP).

`fit_images` takes a microscope's frames, and `fit` a series on a mesh.
"""

from difphys.applications.frap._binding import Binding, Rate
from difphys.applications.frap._experiment import Experiment
from difphys.applications.frap._fit import Fit, fit
from difphys.applications.frap._image_fit import ImageFit, fit_images
from difphys.applications.frap._model import simulate

__all__ = ["Binding", "Experiment", "Fit", "ImageFit", "Rate", "fit", "fit_images", "simulate"]
