"""Finite elements in pure JAX: meshes, spaces, weak forms, boundary conditions and time steps."""

from difphys.fem._builders import box, interval, rectangle, triangulate
from difphys.fem._dirichlet import Condition, Conditions, Dirichlet
from difphys.fem._domain import Domain, per_node
from difphys.fem._elements import SHAPES, Element, Lagrange
from difphys.fem._facets import Boundary, Interior
from difphys.fem._fields import Coefficient, Field, TwoSided, per_cell, per_point, per_region
from difphys.fem._mesh import Mesh
from difphys.fem._mixed import Mixed
from difphys.fem._modes import modes
from difphys.fem._probe import Probe
from difphys.fem._space import Space
from difphys.fem._split import Split
from difphys.fem._submesh import submesh
from difphys.fem._topology import number_node_sets, outer_facets
from difphys.fem._transient import transient
from difphys.fem._validation import checked_cells, checked_points, corners_of, is_whole

__all__ = [
    "SHAPES",
    "Boundary",
    "Coefficient",
    "Condition",
    "Conditions",
    "Dirichlet",
    "Domain",
    "Element",
    "Field",
    "Interior",
    "Lagrange",
    "Mesh",
    "Mixed",
    "Probe",
    "Space",
    "Split",
    "TwoSided",
    "box",
    "checked_cells",
    "checked_points",
    "corners_of",
    "interval",
    "is_whole",
    "modes",
    "number_node_sets",
    "outer_facets",
    "per_cell",
    "per_node",
    "per_point",
    "per_region",
    "rectangle",
    "submesh",
    "transient",
    "triangulate",
]
