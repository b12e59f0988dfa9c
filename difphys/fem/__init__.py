"""Finite elements in pure JAX: meshes, weak forms, boundary conditions and point evaluation."""

from difphys.fem._builders import box, interval, rectangle
from difphys.fem._coefficients import Field, per_cell, per_node, per_region
from difphys.fem._dirichlet import Dirichlet
from difphys.fem._mesh import Mesh
from difphys.fem._probe import Probe
from difphys.fem._space import Boundary, Space

__all__ = [
    "Boundary",
    "Dirichlet",
    "Field",
    "Mesh",
    "Probe",
    "Space",
    "box",
    "interval",
    "per_cell",
    "per_node",
    "per_region",
    "rectangle",
]
