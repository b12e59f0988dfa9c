"""Sparse matrices, linear solvers and preconditioners, behind one differentiable solve."""

from difphys.linalg._band import BandedCholesky, narrowest_band
from difphys.linalg._bicg import bicg
from difphys.linalg._cell_blocks import CellBlocks
from difphys.linalg._cell_marks import CALLS, CellMarks, Nodes, apply_equation, is_mark
from difphys.linalg._cell_nodes import NodeStructure
from difphys.linalg._cellwise import CellStructure, Cellwise, find_cells
from difphys.linalg._cg import CGResult, cg
from difphys.linalg._choice import (
    LARGE,
    SMALL,
    Costs,
    choose_solver,
    direct_solver,
    for_saddle_point,
    is_dense,
    judged_by_parts,
    lacks_diagonal,
    with_multigrid,
)
from difphys.linalg._diagonals import Stencil
from difphys.linalg._direct import DenseLU, DirectSolver
from difphys.linalg._field_split import FieldSplit
from difphys.linalg._gmres import gmres
from difphys.linalg._grid_multigrid import GridMultigrid
from difphys.linalg._grids import MAX_COMPONENTS
from difphys.linalg._guarded import Guarded
from difphys.linalg._host_matrix import HostMatrix
from difphys.linalg._ilu import ILU
from difphys.linalg._jacobian import Assembled, Coloring, OwnEntries, probe, signs, sparse_jacobian
from difphys.linalg._krylov import CG, GMRES, MINRES, Krylov, is_symmetric
from difphys.linalg._minres import minres
from difphys.linalg._multifrontal import SparseLU
from difphys.linalg._multigrid import AMG, ElasticAMG, Points
from difphys.linalg._relaxation import Chebyshev, Jacobi, chebyshev
from difphys.linalg._solve import hoist, implicit_solve, solve
from difphys.linalg._solver import (
    Factorization,
    LinearSolution,
    LinearSolver,
    MatrixFree,
    Operator,
    Stored,
    Structured,
    Unchecked,
    ratio,
)
from difphys.linalg._sparse import Pattern, SparseMatrix, add_at, index_array, take
from difphys.linalg._sparsity import find_offsets, find_pattern, find_structure
from difphys.linalg._superlu import SuperLU
from difphys.linalg._trace import Operation, Trace, evaluate, is_discrete

__all__ = [
    "AMG",
    "CALLS",
    "CG",
    "GMRES",
    "ILU",
    "LARGE",
    "MAX_COMPONENTS",
    "MINRES",
    "SMALL",
    "Assembled",
    "BandedCholesky",
    "CGResult",
    "CellBlocks",
    "CellMarks",
    "CellStructure",
    "Cellwise",
    "Chebyshev",
    "Coloring",
    "Costs",
    "DenseLU",
    "DirectSolver",
    "ElasticAMG",
    "Factorization",
    "FieldSplit",
    "GridMultigrid",
    "Guarded",
    "HostMatrix",
    "Jacobi",
    "Krylov",
    "LinearSolution",
    "LinearSolver",
    "MatrixFree",
    "NodeStructure",
    "Nodes",
    "Operation",
    "Operator",
    "OwnEntries",
    "Pattern",
    "Points",
    "SparseLU",
    "SparseMatrix",
    "Stencil",
    "Stored",
    "Structured",
    "SuperLU",
    "Trace",
    "Unchecked",
    "add_at",
    "apply_equation",
    "bicg",
    "cg",
    "chebyshev",
    "choose_solver",
    "direct_solver",
    "evaluate",
    "find_cells",
    "find_offsets",
    "find_pattern",
    "find_structure",
    "for_saddle_point",
    "gmres",
    "hoist",
    "implicit_solve",
    "index_array",
    "is_dense",
    "is_discrete",
    "is_mark",
    "is_symmetric",
    "judged_by_parts",
    "lacks_diagonal",
    "minres",
    "narrowest_band",
    "probe",
    "ratio",
    "signs",
    "solve",
    "sparse_jacobian",
    "take",
    "with_multigrid",
]
