"""Sparse matrices, linear solvers and preconditioners, behind one differentiable solve."""

from difphys.linalg._sparse import Pattern, SparseMatrix

__all__ = ["Pattern", "SparseMatrix"]
