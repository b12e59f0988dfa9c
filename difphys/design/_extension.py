"""A boundary's displacement, continued into the mesh."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.linalg import splu

from difphys import fem
from difphys.base import kernel, on_device
from difphys.linalg import Factorization, SparseMatrix, choose_solver, implicit_solve

_MAX_TABLE = 20_000_000  # entries


def _harmonic(u: fem.Field, v: fem.Field, stiffness: Array, mass: float) -> Array:
    return stiffness * (jnp.sum(u.grad * v.grad) + mass * u.value @ v.value)


def _elastic(u: fem.Field, v: fem.Field, stiffness: Array, mass: float) -> Array:
    return stiffness * (jnp.sum((u.grad + u.grad.T) * v.grad) + mass * u.value @ v.value)


FORMS = {"h1": _harmonic, "elasticity": _elastic}


def energy_matrix(
    space: fem.Space, metric: str, stiffness: np.ndarray, mass: float
) -> sp.csr_array:
    given = fem.per_cell(stiffness), on_device(mass)
    matrix = space.matrix(FORMS[metric], *given, components=space.dim).to_scipy().astype(float)
    matrix.eliminate_zeros()
    return matrix


class Extension(eqx.Module):
    """The raveled displacement of least energy that is `boundary @ m` where it is `held`.

    For a mesh of moderate size it is tabulated, which spares every program a linear solver.
    """

    table: Array | None
    _boundary: SparseMatrix | None
    _load: SparseMatrix | None
    _inside: Factorization | None

    def __init__(self, energy: sp.csr_array, held: np.ndarray, boundary: sp.csr_array):
        inside = sp.diags_array(1.0 * ~held)
        load = -inside @ energy @ boundary
        matrix = inside @ energy @ inside + sp.diags_array(held * energy.diagonal())
        self.table = self._boundary = self._load = self._inside = None
        if np.prod(boundary.shape) <= _MAX_TABLE:
            self.table = on_device(splu(sp.csc_array(matrix)).solve(load.toarray()) + boundary)
            return
        self._boundary, self._load, matrix = map(SparseMatrix.from_scipy, (boundary, load, matrix))
        solver = choose_solver(matrix.pattern, len(held))[0]
        self._inside = Factorization(solver, matrix, kernel(type(solver).factor)(solver, matrix))

    def __call__(self, m: Array) -> Array:
        if self.table is not None:
            return jnp.matmul(self.table.astype(m.dtype), m, precision="highest")
        assert self._boundary is not None
        assert self._load is not None
        inside = self._inside
        assert inside is not None
        return self._boundary @ m + implicit_solve(
            inside.matrix.matvec, self._load @ m, lambda: inside
        )


class Energy(eqx.Module):
    """The inner product of two extended displacements, as an operator on the parameters."""

    extension: Extension
    matrix: SparseMatrix

    def __call__(self, m: Array) -> Array:
        displacement, pull_back = jax.vjp(self.extension, m)
        return pull_back(self.matrix @ displacement)[0]
