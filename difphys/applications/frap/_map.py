"""A coefficient in every bin: its prior, that prior's weight, and where the data determine it."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from difphys._errors import ConvergenceWarning
from difphys.applications.frap._binned import Binned
from difphys.applications.frap._estimate import Estimator, gauss_newton
from difphys.applications.frap._filters import blur, quotient
from difphys.applications.frap._misfit import structure
from difphys.applications.frap._recovery import Params, coefficient_problem
from difphys.core._priors import Weighted
from difphys.core._problem import Problem
from difphys.core._reduced import Reduced
from difphys.grid import Grid
from difphys.inference._laplace import laplace
from difphys.inference._matern import Matern
from difphys.inference._strength import discrepancy
from difphys.inference._total_variation import TotalVariation
from difphys.linalg import LinearSolver, Pattern, SparseLU, SparseMatrix, sparse_jacobian
from difphys.linalg._jacobian import Coloring
from difphys.linalg._tree import PyTree
from difphys.optimize._driver import Result
from difphys.optimize._method import Method

Prior = Literal["total-variation", "smooth"]

_SMOOTHING = 0.02  # of the logarithm, per bin
_NEGLIGIBLE = 1.0  # gain in the negative log likelihood
_MAX_KRYLOV = 40


class _OnMap(eqx.Module):
    """A prior for the coefficients alone."""

    prior: Any

    def __call__(self, params: Params) -> Array:
        return self.prior(params.log_diffusivity)

    def curvature(self, params: Params, change: Params) -> Params:
        product = self.prior.curvature(params.log_diffusivity, change.log_diffusivity)
        return jax.tree.map(jnp.zeros_like, change)._replace(log_diffusivity=product)


class _Preconditioner(eqx.Module):
    """Solves with the prior's sparse curvature plus the data's rough diagonal."""

    coloring: Coloring
    solver: LinearSolver

    def __init__(self, shape: tuple[int, ...], reach: int):
        neighbors = sum(
            sp.kron(
                sp.kron(sp.eye_array(math.prod(shape[:axis])), _band(size)),
                sp.eye_array(math.prod(shape[axis + 1 :])),
            )
            for axis, size in enumerate(shape)
        )
        pattern = Pattern.from_scipy(sp.linalg.matrix_power(sp.csr_array(neighbors), reach))
        self.coloring, self.solver = Coloring(pattern), SparseLU().analyze(pattern)

    def __call__(self, reduced: Reduced) -> Callable[[Params], Params]:
        problem, params = reduced.problem, reduced.params
        shape = params.log_diffusivity.shape

        def product(flat: Array) -> Array:
            change = params._replace(log_diffusivity=flat.reshape(shape))
            parts = problem.regularizer.curvature(params, change), problem.inner_product(change)
            return (parts[0].log_diffusivity + parts[1].log_diffusivity).ravel()

        matrix, _ = self.coloring.assemble(product, params.log_diffusivity.ravel())
        factors = self.solver.setup(matrix)

        def solve(derivative: Params) -> Params:
            step = factors.solve(derivative.log_diffusivity.ravel()).value.reshape(shape)
            return problem.inner_product.solve(derivative)._replace(log_diffusivity=step)

        return solve


def _band(size: int) -> sp.dia_array:
    return sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
