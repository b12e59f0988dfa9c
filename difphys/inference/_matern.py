"""Gaussian priors for fields, whose precision is the square of an elliptic operator."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike

from difphys import fem
from difphys.base import AnyArray, kernel
from difphys.core import Prior, as_floats, broadcast, require
from difphys.errors import InputError
from difphys.grid import Grid, along_axes, net_inflow
from difphys.inference._banded import Banded
from difphys.linalg import Factorization, SparseMatrix, choose_solver, implicit_solve

_SAMPLES, _BATCH = 512, 16


class Matern(Prior):
    """The negative log density of a Matern field, given by its values at the nodes.

    The field solves `(kappa^2 - laplacian) u = white noise` with no flux through the boundary,
    and is then scaled to have the same standard deviation at every node. Its smoothness is
    `nu = 2 - dim / 2`. As a regularizer it preconditions `GaussNewton`, and gives `laplace` its
    covariance.

    Args:
        domain: a `fem.Mesh` or a `grid.Grid`.
        std: the standard deviation; a number, or one per node.
        length: the distance `sqrt(8 nu) / kappa`, at which the correlation has fallen to 0.14.
        mean: a number, or one per node. With `log`, it is the mean of the logarithm.
        log: whether the field is the logarithm of the parameters, which are then positive.
        periodic: whether a grid wraps around.
    """

    std: Array
    mean: Array
    log: bool = eqx.field(static=True)
    _field: "_OnGrid | _OnMesh"

    def __init__(
        self,
        domain: fem.Mesh | Grid,
        std: ArrayLike,
        length: float,
        mean: ArrayLike = 0.0,
        *,
        log: bool = False,
        periodic: bool = False,
    ):
        if not isinstance(domain, fem.Mesh | Grid):
            raise TypeError(f"domain must be a Mesh or a Grid, not {type(domain).__name__}.")
        if periodic and not isinstance(domain, Grid):
            raise InputError("Only a grid can be periodic.")
        if not (np.ndim(length) == 0 and 0 < length < math.inf):
            raise InputError(f"The correlation length must be one positive number, not {length}.")
        self.std, self.mean = as_floats(std, "The standard deviation"), as_floats(mean, "The mean")
        require(lambda s: (s > 0) & (s < np.inf), self.std, "std must be positive and finite.")
        require(np.isfinite, self.mean, "The mean holds NaN or infinity.")
        self.log = log
        if isinstance(domain, Grid):
            self._field = _OnGrid(domain, (16 - 4 * domain.dim) / float(length) ** 2, periodic)
        else:
            self._field = _OnMesh(domain, (16 - 4 * domain.points.shape[1]) / float(length) ** 2)
        broadcast(self.std, self._field.spread, "The standard deviation")
        broadcast(self.mean, self._field.spread, "The mean")

    def _scale(self, m: Array | None = None) -> Array:
        """From the solution of the equation to the field, or to a small change of `m`."""
        scale = self.std / self._field.spread
        if m is None:
            return scale
        if getattr(m, "shape", None) != scale.shape:
            raise InputError(
                f"This Matern prior is for one array of shape {scale.shape}, but the parameters "
                f"have shape {jax.tree.map(jnp.shape, m)}."
            )
        return scale * m if self.log else scale

    def __call__(self, m: Array) -> Array:
        self._scale(m)
        deviation = (jnp.log(m) if self.log else m) - self.mean
        return (jnp.sum(self._field.whiten(deviation / self._scale()) ** 2) / 2).astype(m.dtype)

    def curvature(self, m: Array, dm: Array) -> Array:
        """The precision times `dm`."""
        scale = self._scale(m)
        noise, transpose = jax.vjp(self._field.whiten, dm / scale)
        return (transpose(noise)[0] / scale).astype(m.dtype)

    def precondition(self, m: Array, derivative: Array) -> Array:
        """The covariance times `derivative`."""
        scale = self._scale(m)
        return (scale * self._field.covariance(scale * derivative)).astype(m.dtype)

    def root(self, m: Array, noise: Array) -> Array:
        """A square root of the covariance times `noise`."""
        scale = self._scale(m)
        return (scale * self._field.color(noise.astype(scale.dtype))).astype(m.dtype)

    def variance(self, m: Array) -> Array | None:
        """The covariance's diagonal; None on a mesh so large that it was only estimated."""
        return (self._scale(m) * self._field.spread) ** 2 if self._field.exact else None

    def sample(self, key: Array, num_samples: int) -> Array:
        """Draws from the prior, stacked on a leading axis."""
        scale = self._scale()
        noise = jax.random.normal(key, (num_samples, *scale.shape), scale.dtype)
        fields = self.mean + scale * _color_all(self._field, noise)
        return jnp.exp(fields) if self.log else fields


@kernel
def _color_all(field: AnyArray, noise: Array) -> Array:
    return jax.lax.map(field.color, noise)


class _OnGrid(eqx.Module):
    """Second differences, which the eigenvectors along each axis make diagonal."""

    spread: Array
    shift: Array
    eigenvalues: Array
    bases: list[Array]
    grid: Grid = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    exact = True

    def __init__(self, grid: Grid, shift: float, periodic: bool):
        values, bases = np.array(shift), []
        for n, h in zip(grid.shape, grid.spacing, strict=True):
            node, mode = np.ogrid[:n, :n]
            angle = (2 if periodic else 1) * np.pi * mode / n
            # Hartley's basis, or that of the cosine transform.
            basis = np.cos(angle * node - np.pi / 4) if periodic else np.cos(angle * (node + 0.5))
            bases.append(basis / np.linalg.norm(basis, axis=0))
            values = np.add.outer(values, (2 * np.sin(angle[0] / 2) / h) ** 2)
        variance = along_axes([basis**2 for basis in bases], values**-2.0)
        self.grid, self.periodic = grid, periodic
        parts = as_floats((np.sqrt(variance), shift, values, bases), "The prior")
        self.spread, self.shift, self.eigenvalues, self.bases = parts

    def whiten(self, u: Array) -> Array:
        faces = {axis: h**-2 for axis, h in enumerate(self.grid.spacing)}
        return self.shift * u - net_inflow(u, faces, self.periodic)

    def color(self, noise: Array) -> Array:
        return along_axes(self.bases, noise / self.eigenvalues)

    def covariance(self, x: Array) -> Array:
        return self.color(along_axes([basis.T for basis in self.bases], x) / self.eigenvalues)


class _OnMesh(eqx.Module):
    """Finite elements with a lumped mass matrix, which keeps the precision sparse."""

    spread: Array
    mass: Array
    solver: Factorization
    exact: bool = eqx.field(static=True)

    def __init__(self, mesh: fem.Mesh, shift: float):
        space = fem.Space(mesh)
        mass = np.asarray(space.mass_matrix().to_scipy().sum(axis=1))
        operator = space.matrix(_stiffness).to_scipy() + sp.diags_array(shift * mass)
        self.mass, matrix = jnp.asarray(mass), SparseMatrix.from_scipy(operator)
        solver = choose_solver(matrix.pattern, len(mass))[0]
        self.solver = Factorization(solver, matrix, kernel(solver.factor)(matrix))
        try:
            operator = operator.astype(float)
            variance = Banded(operator @ sp.diags_array(1 / mass) @ operator).variance()
            self.exact = True
        except (MemoryError, np.linalg.LinAlgError):
            variance, self.exact = self._sampled_variance(), False
        self.spread = jnp.asarray(np.sqrt(variance), self.mass.dtype)

    def _sampled_variance(self) -> np.ndarray:
        random, total = np.random.default_rng(0), np.zeros(len(self.mass))
        for _ in range(_SAMPLES // _BATCH):
            noise = np.sqrt(self.mass) * random.standard_normal((_BATCH, len(total)))
            total += np.square(_solve_all(self.solver, noise.astype(self.mass.dtype))).sum(axis=0)
        return total / _SAMPLES

    def whiten(self, u: Array) -> Array:
        return self.solver.matrix.matvec(u) / jnp.sqrt(self.mass)

    def color(self, noise: Array) -> Array:
        return _solve(self.solver, jnp.sqrt(self.mass) * noise)

    def covariance(self, x: Array) -> Array:
        # A loop, so that the solver is compiled once.
        weights = jnp.stack([jnp.ones_like(self.mass), self.mass])
        return jax.lax.scan(lambda y, w: (_solve(self.solver, w * y), None), x, weights)[0]


def _stiffness(u: fem.Field, v: fem.Field) -> Array:
    return u.grad @ v.grad


def _solve(solver: Factorization, rhs: Array) -> Array:
    return implicit_solve(solver.matrix.matvec, rhs, lambda: solver)


@kernel
def _solve_all(solver: Factorization, rhs: AnyArray) -> Array:
    return jax.lax.map(lambda row: _solve(solver, row), rhs)
