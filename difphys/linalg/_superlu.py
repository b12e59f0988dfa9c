"""SciPy's pivoting sparse LU, called on the host."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.linalg import splu

from difphys._errors import InputError
from difphys._settings import host_callbacks_allowed
from difphys.linalg._direct import DirectSolver
from difphys.linalg._scaling import Entries
from difphys.linalg._solver import SparseSolver
from difphys.linalg._sparse import Pattern
from difphys.linalg._tree import PyTree

# SciPy ties the memory of its factors to the Python thread that made them, and XLA's threads are
# Python threads only for the length of one callback. So one thread of ours does all the work.
_worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix="difphys-superlu")
# A compiled program cannot hold a host object, so each solve sends the matrix, and the worker
# remembers the factors of the last one that it saw.
_last: dict[str, Any] = {}


class SuperLU(SparseSolver, DirectSolver):
    """Sparse LU with pivoting, for any nonsingular matrix.

    It runs on the host through a callback, so programs that use it cannot be exported, and are
    not kept in JAX's persistent compilation cache.
    """

    def _plan(self, pattern: Pattern) -> PyTree:
        if not host_callbacks_allowed():
            raise InputError(
                "SuperLU runs on the host, and host callbacks are off. Use `GMRES(SparseLU())`, "
                "or leave the choice of solver to the model."
            )
        return pattern.rows, pattern.columns

    def _decompose(self, scaled: Entries) -> tuple[PyTree, Any]:
        return scaled.values, True  # the pivots stay on the host

    def _substitute(self, factors: PyTree, rhs: Array, transpose: bool) -> Array:
        result = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
        solve = functools.partial(_solve_on_host, transpose)
        return jax.pure_callback(solve, result, rhs, factors, *self.plan, vmap_method="sequential")


def _solve_on_host(transpose: bool, rhs: Any, *entries: Any) -> np.ndarray:
    matrix = [np.asarray(part) for part in entries]
    return _worker.submit(_solve, transpose, np.asarray(rhs), matrix).result()


def _solve(transpose: bool, rhs: np.ndarray, matrix: list[np.ndarray]) -> np.ndarray:
    if not (_last and all(map(np.array_equal, matrix, _last["matrix"]))):
        _last.clear()
        _last.update(factors=_factor(*matrix, size=len(rhs)), matrix=[a.copy() for a in matrix])
    if _last["factors"] is None:
        return np.full_like(rhs, np.nan)
    return _last["factors"].solve(_double(rhs), "T" if transpose else "N").astype(rhs.dtype)


def _double(values: np.ndarray) -> np.ndarray:
    return values.astype(np.promote_types(values.dtype, float))


def _factor(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, *, size: int) -> Any:
    if not np.isfinite(values).all():
        return None
    try:
        return splu(sp.csc_array((_double(values), (rows, columns)), shape=(size, size)))
    except RuntimeError:  # exactly singular
        return None
