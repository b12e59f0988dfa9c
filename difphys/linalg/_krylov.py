"""The Krylov methods as linear solvers."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, Scalar
from difphys.linalg._cg import cg
from difphys.linalg._gcr import gcr
from difphys.linalg._gmres import gmres
from difphys.linalg._jacobian import probe, signs
from difphys.linalg._minres import minres
from difphys.linalg._scaling import equilibrate
from difphys.linalg._solver import (
    LinearSolution,
    LinearSolver,
    MatrixFree,
    Operator,
    ratio,
)
from difphys.linalg._sparse import Pattern, SparseMatrix, index_array, take

_MAX_ROUNDS = 5
_GAIN = 1e-3  # that a round must bring, and by which it aims beyond what is needed


class _Round(NamedTuple):
    solution: LinearSolution
    left: PyTree  # the right-hand side of the next
    wanted: Array  # and its tolerance
    goes_on: Array
    number: Array


class _Krylov(LinearSolver):
    preconditioner: LinearSolver | None = None
    tolerance: float | None = eqx.field(default=None, static=True, kw_only=True)
    max_iterations: int = eqx.field(default=5000, static=True, kw_only=True)
    _parts: Array | None = eqx.field(default=None, kw_only=True, repr=False)
    _slack: Scalar | None = eqx.field(default=None, kw_only=True, repr=False)
    _num_parts: int = eqx.field(default=1, static=True, kw_only=True, repr=False)

    @abc.abstractmethod
    def _iterate(self, matvec: Callable, rhs: PyTree, **options: PyTree) -> PyTree:
        """Run the method from zero."""

    def analyze(self, pattern: Pattern | None) -> Self:
        if self.preconditioner is None:
            return self
        return dataclasses.replace(self, preconditioner=self.preconditioner.analyze(pattern))

    def judging(self, parts: np.ndarray) -> Self:
        count = int(parts.max()) + 1
        numbers = index_array(parts) if count > 1 else None
        return dataclasses.replace(self, _parts=numbers, _num_parts=count)

    def loosened(self, tolerance: Scalar) -> Self:
        slack = tolerance if self._slack is None else jnp.maximum(self._slack, tolerance)
        return dataclasses.replace(self, _slack=slack)

    @property
    def needs_analysis(self) -> bool:
        return self.preconditioner is not None and self.preconditioner.needs_analysis

    @property
    def gains_from_entries(self) -> bool:
        return self.preconditioner is None or self.preconditioner.gains_from_entries

    @property
    def name(self) -> str:
        inner = self.preconditioner
        return f"{type(self).__name__}({'' if inner is None else inner.name})"

    def factor(self, matrix: Operator) -> PyTree:
        scales = equilibrate(matrix) if isinstance(matrix, SparseMatrix) else None
        return None if self.preconditioner is None else self.preconditioner.factor(matrix), scales

    def apply(self, matrix: Operator, factors: PyTree, rhs: PyTree, transpose: bool) -> PyTree:
        return self._from_zero(matrix, factors, rhs, transpose, self._tolerance(rhs)).value

    def _tolerance(self, rhs: PyTree) -> Scalar:
        own = tree.epsilon(rhs) ** tol.NEGLIGIBLE if self.tolerance is None else self.tolerance
        return own if self._slack is None else jnp.maximum(own, self._slack)

    def _from_zero(
        self, matrix: Operator, factors: PyTree, rhs: PyTree, transpose: bool, tolerance: Scalar
    ) -> PyTree:
        inner, own = self.preconditioner, factors[0]
        return self._iterate(
            (inner or self).product(matrix, own, transpose),
            rhs,
            preconditioner=lambda r: r if inner is None else inner.apply(matrix, own, r, transpose),
            tolerance=tolerance,
            max_iterations=self.max_iterations,
        )

    def run(
        self, matrix: Operator, factors: PyTree, rhs: PyTree, transpose: bool, guess: PyTree
    ) -> LinearSolution:
        """A norm overlooks the equations whose terms are small, and a recurrence drifts from the
        true residual. So further rounds solve for what is left."""
        eps, tolerance, size = tree.epsilon(rhs), self._tolerance(rhs), tree.norm(rhs)

        def again(s: _Round) -> _Round:
            largest = tree.max_abs(s.left)
            unit = jnp.where(largest > 0, largest, 1)
            new = self._from_zero(
                matrix, factors, tree.scale(1 / unit, s.left), transpose, s.wanted
            )
            step = tree.scale(unit, new.value)
            x = tree.add(s.solution.value, step)
            # The recurrences can report convergence on a matrix without the symmetry they assume.
            r = tree.subtract(rhs, matrix.matvec(x, transpose))
            residual = ratio(tree.norm(r), size)
            success = new.success & (residual <= jnp.maximum(100 * tolerance, eps**tol.HALF_DIGITS))
            # Where the solution is zero, the terms are themselves the last step's error.
            reach = jax.tree.map(lambda a, b: abs(a) + (s.number > 0) * abs(b), x, step)
            left, share = self._overlooked(matrix, factors, reach, rhs, r, transpose)
            drifted = new.success & (residual < _GAIN * s.solution.residual)
            wanted = jnp.maximum(jnp.where(success, _GAIN * share, tolerance / residual), tolerance)
            iterations = s.solution.iterations + new.iterations
            return _Round(
                LinearSolution(x, iterations, residual, success, r),
                tree.select(success, left, r),
                wanted.astype(size.dtype),
                jnp.where(success, tree.max_abs(left) > 0, drifted),
                s.number + 1,
            )

        start, remainder = _warm_start(matrix, rhs, transpose, guess)
        blank = LinearSolution(
            start, jnp.int32(0), jnp.ones_like(size), jnp.array(False), remainder
        )
        wanted = (tolerance * ratio(size, tree.norm(remainder))).astype(size.dtype)
        first = _Round(blank, remainder, wanted, jnp.array(True), jnp.int32(0))
        end = jax.lax.while_loop(lambda s: s.goes_on & (s.number < _MAX_ROUNDS), again, first)
        return end.solution._replace(success=end.solution.success & ~end.goes_on)

    def _overlooked(
        self,
        matrix: Operator,
        factors: PyTree,
        reach: PyTree,
        rhs: PyTree,
        r: PyTree,
        transpose: bool,
    ) -> tuple[PyTree, Scalar]:
        """The residual where it is large beside the terms in its part of the system, and else zero;
        and the share of it that would be allowed."""
        if factors[1] is None and self._parts is None:
            return tree.zeros_like(r), 1.0
        # Without a pattern in the signs, the terms of a stencil do not cancel.
        rough = jax.tree.map(lambda a, b: (a * signs(a)).astype(b.dtype), reach, r)
        terms = jax.tree.map(lambda a, b: abs(a) + abs(b), matrix.matvec(rough, transpose), rhs)
        rows = 1 if factors[1] is None else factors[1][transpose]
        (flat, unravel), terms = ravel_pytree(r), ravel_pytree(terms)[0] / rows
        if self._parts is None:
            largest = terms.max()
        else:
            largest = take(jax.ops.segment_max(terms, self._parts, self._num_parts), self._parts)
        allowed = 100 * jnp.maximum(self._tolerance(r), tree.epsilon(r))
        excess = ratio(abs(flat) / rows, allowed * largest + jnp.finfo(terms.dtype).tiny)
        return unravel(jnp.where(excess > 1, flat, 0)), 1 / excess.max()


def _warm_start(
    matrix: Operator, rhs: PyTree, transpose: bool, guess: PyTree
) -> tuple[PyTree, PyTree]:
    """The start and its residual. A guess that is worse than zero is dropped."""
    cold = tree.zeros_like(rhs), rhs
    if guess is None:
        return cold
    remainder = tree.subtract(rhs, matrix.matvec(guess, transpose))
    return tree.select(jnp.less(tree.norm(remainder), tree.norm(rhs)), (guess, remainder), cold)


class CG(_Krylov):
    """Conjugate gradients, for symmetric matrices that are positive or negative definite.

    `tolerance` is relative to the right-hand side, and by default follows the dtype.
    """

    def _iterate(self, matvec: Callable, rhs: PyTree, **options: PyTree) -> PyTree:
        return _signed_cg(matvec, rhs, **options)


def _signed_cg(matvec: Callable, rhs: PyTree, **options: PyTree) -> PyTree:
    # Residuals are as often written `laplace(u) + f` as with the opposite sign. The sign of the
    # preconditioner cancels in the iteration.
    sign = jnp.where(tree.dot(rhs, matvec(rhs)) < 0, -1, 1)
    return cg(lambda x: tree.scale(sign, matvec(x)), tree.scale(sign, rhs), **options)


class MINRES(_Krylov):
    """MINRES, for symmetric matrices, with a positive definite preconditioner."""

    def _iterate(self, matvec: Callable, rhs: PyTree, **options: PyTree) -> PyTree:
        return minres(matvec, rhs, **options)


class GMRES(_Krylov):
    """Flexible GMRES, for any matrix. The preconditioner may itself be a Krylov solver."""

    restart: int = eqx.field(default=50, static=True, kw_only=True)

    def _iterate(self, matvec: Callable, rhs: PyTree, **options: PyTree) -> PyTree:
        return gmres(matvec, rhs, restart=self.restart, **options)


class Krylov(_Krylov):
    """Chooses by the matrix's values: CG if it is symmetric and definite; Otherwise, under a
    preconditioner, GCR with the last `restart` directions; and with none, MINRES or GMRES."""

    restart: int = eqx.field(default=30, static=True, kw_only=True)

    def _iterate(self, matvec: Callable, rhs: PyTree, **options: PyTree) -> PyTree:
        inner = self.preconditioner
        symmetric = (inner is None or inner.symmetric) and is_symmetric(MatrixFree(matvec, rhs))
        if inner is not None:
            return gcr(matvec, rhs, depth=self.restart, symmetric=symmetric, **options)
        # Each is given no iterations unless it is needed. A branch would run them all under `vmap`.
        methods: list[tuple[Callable, PyTree]] = [(_signed_cg, symmetric), (minres, symmetric)]
        methods.append((functools.partial(gmres, restart=self.restart), True))
        best = LinearSolution(tree.zeros_like(rhs), jnp.int32(0), tree.norm(rhs), jnp.array(False))
        for method, suits in methods:
            wanted = suits & ~best.success
            limit = jnp.where(wanted, options["max_iterations"], 0)
            new = method(matvec, rhs, **options | {"max_iterations": limit})
            value, success = tree.select(wanted, (new.value, new.success), best[::3])
            best = LinearSolution(value, best.iterations + new.iterations, new.residual, success)
        return best


def is_symmetric(matrix: MatrixFree) -> Array:
    """Whether `v . A w` is `w . A v` to rounding, for two vectors without a pattern."""
    v, w = (
        jax.tree.map(lambda x, k=k: probe(x).reshape(x.shape) * signs(x, k), matrix.like)
        for k in (2, 3)
    )
    left, right = tree.multiply(v, matrix.matvec(w)), tree.multiply(w, matrix.matvec(v))
    difference = tree.dot(tree.subtract(left, right), tree.ones_like(v))
    return jnp.abs(difference) <= tree.epsilon(v) ** tol.NEGLIGIBLE * (
        tree.norm(left) + tree.norm(right)
    )
