"""Turing systems, and the controls that make them grow a given pattern."""

from difphys.applications.patterns._control import Controlled, control, problem
from difphys.applications.patterns._kinetics import Kinetics, gierer_meinhardt, schnakenberg
from difphys.applications.patterns._pictures import check_picture, default_kinetics, from_pictures
from difphys.applications.patterns._system import System

__all__ = [
    "Controlled",
    "Kinetics",
    "System",
    "check_picture",
    "control",
    "default_kinetics",
    "from_pictures",
    "gierer_meinhardt",
    "problem",
    "schnakenberg",
]
