"""Second derivatives at a point, as matrices for few parameters and as products for many."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
import scipy.linalg as sla

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree
from difphys.core import Problem, preconditions
from difphys.optimize._constrained._program import Evaluated, NonlinearProgram, Pulled, Vec
from difphys.optimize._kernels import raveled, unraveled

_MAX_DENSE, _MAX_SENSITIVITIES = 200, 20_000_000
_MAX_DOUBTS, _LANCZOS = 4, 25


def suits_matrices(at: Evaluated, most: int = _MAX_DENSE) -> bool:
    numbers = len(at.x) * (tree.size(at.point.state) + len(at.values))
    return len(at.x) <= most and numbers <= _MAX_SENSITIVITIES


class Metric:
    """`M = S^-1 W S^-1 / size`, for the lengths S and the problem's inner product W. Its `size` is
    such that a step as long as the lengths has a norm of about one."""

    def __init__(self, program: NonlinearProgram, lengths: Vec, size: float = 1.0):
        self._program, self.lengths, self.size = program, lengths, size
        self.is_diagonal = program.kernels.problem.inner_product.operator is None

    def _apply(self, function: Callable, v: Vec) -> Vec:
        if self.is_diagonal:
            return v
        return raveled(self._program.kernels(function, unraveled(v, self._program.like)))

    def times(self, step: Vec) -> Vec:
        return self._apply(_weighted, step / self.lengths) / (self.lengths * self.size)

    def solve(self, gradient: Vec) -> Vec:
        scaled = self.lengths * gradient
        if not (largest := abs(scaled).max()) > 0:
            return scaled
        return self._apply(_unweighted, scaled / largest) * self.lengths * (largest * self.size)

    def dual_norm(self, gradient: Vec) -> float:
        return np.sqrt(abs(gradient @ self.solve(gradient)))

    @functools.cached_property
    def matrix(self) -> Vec:
        """For steps in units of the lengths."""
        identity = np.eye(len(self.lengths))
        if self.is_diagonal:
            return identity / self.size
        rows = self._program.kernels(_weighted_rows, unraveled(identity, self._program.like))
        parts = [np.reshape(leaf, (len(identity), -1)) for leaf in jax.tree.leaves(rows)]
        return np.concatenate(parts, axis=1, dtype=float) / self.size


def _weighted(problem: Problem, x: PyTree) -> PyTree:
    return problem.inner_product(x)


def _weighted_rows(problem: Problem, x: PyTree) -> PyTree:
    return jax.vmap(problem.inner_product)(x)


def _unweighted(problem: Problem, x: PyTree) -> PyTree:
    return problem.inner_product.solve(x)


class System(NamedTuple):
    """`H + J' diag(stiffness) J + damping M`, for the parameters that are `free`."""

    free: Vec
    stiffness: Vec
    damping: float
    metric: Metric


class Direction(NamedTuple):
    """`lacking` is the further damping that the system needs to be definite, as far as is known."""

    value: Vec
    lacking: float = 0.0
    iterations: int = 0


class Products:
    """Of the Lagrangian's Hessian H and the constraints' Jacobian J."""

    # How often a step may change its active constraints, its active bounds, and its damping.
    passes, rounds, retries = 12, 3, 0
    remainder = 0.025  # of a step's gain, that is not worth another pass
    _is_convexified = False

    def __init__(self, at: Evaluated, multipliers: Vec, max_iterations: int):
        self.at, self.max_iterations = at, max_iterations
        self.gradient = at.of_objective.gradient
        self.lagrangian = at.pulled(1.0, multipliers) if multipliers.any() else at.of_objective

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([self.gradient, self.lagrangian.gradient]).all())

    def product(self, step: Vec, dual: Callable[[Vec], Vec]) -> tuple[Vec, Vec]:
        """`H step + J' dual(J step)`, and `J step`."""
        if step.any():
            return self.at.product(self.lagrangian, step, dual)
        change = np.zeros_like(self.at.values)
        return self.at.pulled(0.0, dual(change)).gradient, change

    def convexified(self, metric: Metric, grossly: bool) -> Self | None:
        """A stand-in for an H that is not convex, or None if damping is to make up for it. That
        would halt all directions for the sake of a few, as where a root nears zero.

        Products know no better one than zero, and so keep an H that is not `grossly` concave.
        """
        if self._is_convexified or not grossly:
            return None
        twin, zeros = copy.copy(self), tree.zeros_like(self.lagrangian.adjoint)
        twin.lagrangian = Pulled(0 * self.lagrangian.weights, 0 * self.gradient, zeros)
        twin._is_convexified = True
        return twin

    def times(self, system: System, step: Vec) -> Vec:
        image = self.product(step, lambda change: system.stiffness * change)[0]
        return image + system.damping * system.metric.times(step)

    def _preconditioned(self, system: System, r: Vec) -> Vec:
        at, kernels = self.at, self.at.program.kernels
        if not preconditions(kernels.problem.regularizer):
            return system.free * system.metric.solve(r)
        slopes = np.where(at.program.positive, raveled(at.params), 1.0)
        image = kernels(_by_prior, at.params, unraveled(r / slopes, at.params))
        return system.free * raveled(image) / slopes

    def solve(self, system: System, rhs: Vec, target: float) -> Direction:
        """By conjugate gradients, until the residual's dual norm has fallen to `target`."""
        x, r = np.zeros_like(rhs), system.free * rhs
        if not (first := system.metric.dual_norm(r)) > 0:
            return Direction(x)
        p = z = self._preconditioned(system, r)
        rz = r @ z
        enough = rz * min(target / first, 0.5) ** 2
        for count in range(1, self.max_iterations + 1):
            q = system.free * self.times(system, p)
            if not (curvature := p @ q) > 0:
                return Direction(x, -curvature / (p @ system.metric.times(p)), count)
            x, r = x + rz / curvature * p, r - rz / curvature * q
            z = self._preconditioned(system, r)
            rz, before = r @ z, rz
            if rz <= enough:
                break
            p = z + rz / before * p
        return Direction(x, 0.0, count)

    def doubts(self, system: System, flat: float) -> list[Vec]:
        """Directions whose curvature is below `flat`, in a Krylov space from a random one."""
        lengths, basis, images = system.metric.lengths, list[Vec](), list[Vec]()
        v = system.free * np.random.default_rng(0).standard_normal(len(lengths))
        for _ in range(min(_LANCZOS, system.free.sum())):
            for old in basis * 2:
                v = v - (old @ v) * old
            if not (size := np.linalg.norm(v)) > 0:
                break
            basis.append(v / size)
            images.append(v := system.free * lengths * self.times(system, lengths * basis[-1]))
        if not basis or not np.isfinite(images).all():
            return []
        values, vectors = np.linalg.eigh(np.array(basis) @ np.transpose(images))
        lowest = lengths * (vectors[:, 0] @ np.array(basis))
        return [lowest] if values[0] < -flat / system.metric.size else []


def _by_prior(problem: Problem, m: PyTree, r: PyTree) -> PyTree:
    return problem.regularizer.precondition(m, r)


class Matrices(Products):
    """The same with H and J formed."""

    passes, rounds, retries = 60, 20, 2
    remainder = 0.0

    def __init__(self, at: Evaluated, multipliers: Vec):
        super().__init__(at, multipliers, 0)
        self.hessian, self.jacobian = at.matrices(self.lagrangian)

    @property
    def is_finite(self) -> bool:
        matrices = self.hessian, self.jacobian
        return super().is_finite and all(np.isfinite(matrix).all() for matrix in matrices)

    def product(self, step: Vec, dual: Callable[[Vec], Vec]) -> tuple[Vec, Vec]:
        change = self.jacobian @ step
        return self.hessian @ step + dual(change) @ self.jacobian, change

    def convexified(self, metric: Metric, grossly: bool) -> Self | None:
        """With the signs of H's negative eigenvalues turned."""
        if self._is_convexified:
            return None
        twin, lengths = copy.copy(self), metric.lengths
        values, vectors = sla.eigh(lengths[:, None] * self.hessian * lengths, metric.matrix)
        rows = metric.matrix @ vectors / lengths[:, None]
        twin.hessian, twin._is_convexified = (rows * abs(values)) @ rows.T, True
        return twin

    def _matrix(self, system: System) -> tuple[Vec, Vec]:
        """With its metric, for steps in units of the lengths."""
        free, active = np.ix_(system.free, system.free), system.stiffness > 0
        lengths, metric = system.metric.lengths[system.free], system.metric.matrix[free]
        rows = np.sqrt(system.stiffness[active])[:, None] * self.jacobian[active][:, system.free]
        matrix = lengths[:, None] * (self.hessian[free] + rows.T @ rows) * lengths
        return matrix + system.damping * metric, metric

    def solve(self, system: System, rhs: Vec, target: float) -> Direction:
        (matrix, metric), x = self._matrix(system), np.zeros_like(rhs)
        if not np.isfinite(matrix).all():
            return Direction(x, np.nan)
        lengths = system.metric.lengths[system.free]
        try:
            factors = sla.cho_factor(matrix)
        except np.linalg.LinAlgError:
            values = sla.eigvalsh(matrix, metric)
            rounding = np.finfo(float).eps ** tol.LAST_DIGITS * abs(values).max()
            return Direction(x, max(-values[0], rounding, np.finfo(float).tiny))
        x[system.free] = lengths * sla.cho_solve(factors, lengths * rhs[system.free], False, False)
        return Direction(x)

    def doubts(self, system: System, flat: float) -> list[Vec]:
        if not system.free.any():
            return []
        values, vectors = sla.eigh(*self._matrix(system))
        directions = np.zeros((min(np.sum(values < flat), _MAX_DOUBTS), len(system.free)))
        directions[:, system.free] = vectors.T[: len(directions)]
        return list(directions * system.metric.lengths)
