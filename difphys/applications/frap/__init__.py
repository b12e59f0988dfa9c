"""Diffusion coefficients from fluorescence recovery after photobleaching (FRAP), on meshes."""

from difphys.applications.frap._experiment import Experiment
from difphys.applications.frap._fit import Fit, fit
from difphys.applications.frap._model import simulate

__all__ = ["Experiment", "Fit", "fit", "simulate"]
