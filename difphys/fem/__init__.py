"""Finite elements in pure JAX: meshes, weak forms, boundary conditions and point evaluation."""

from difphys.fem._builders import box, interval, rectangle
from difphys.fem._coefficients import Coefficient, Field, per_cell, per_node, per_region
from difphys.fem._dirichlet import Dirichlet
from difphys.fem._elements import ELEMENTS
from difphys.fem._mesh import Mesh
from difphys.fem._probe import Probe
from difphys.fem._space import Boundary, Space
from difphys.fem._topology import number_node_sets, outer_facets
from difphys.fem._validation import checked_cells, checked_points, is_whole

__all__ = [
    "ELEMENTS",
    "Boundary",
    "Coefficient",
    "Dirichlet",
    "Field",
    "Mesh",
    "Probe",
    "Space",
    "box",
    "checked_cells",
    "checked_points",
    "interval",
    "is_whole",
    "number_node_sets",
    "outer_facets",
    "per_cell",
    "per_node",
    "per_region",
    "rectangle",
]
