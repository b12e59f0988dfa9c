"""The default solver of large systems: a Krylov method under multigrid, with its safeguards."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, Scalar
from difphys.linalg._gcr import gcr
from difphys.linalg._grid_multigrid import GridMultigrid
from difphys.linalg._jacobian import signs
from difphys.linalg._krylov import Krylov
from difphys.linalg._multigrid import AMG
from difphys.linalg._solver import LinearSolution, LinearSolver, MatrixFree, Operator
from difphys.linalg._superlu import solve_on_host

_PATIENCE = 400  # iterations, after which something sturdier is tried if there is any
_DEPTH = 10, 40  # of GCR, under a symmetric preconditioner and under a triangular one
_MAX_PARTS = 8
_NEAR = 0.25  # the share by which a diagonal entry may change under one preconditioner


class _Factors(NamedTuple):
    preconditioner: PyTree
    diagonal: Array  # of the matrix for which that was set up
    units: Array  # of the equations, and their reciprocals of the unknowns
    regular: Array
    symmetric: Array


class _Known(Krylov):
    """For a system that has been examined."""

    cycle: Callable[[Array], Array] | None = None
    is_symmetric: Scalar = None

    def _iterate(self, matvec: Callable, rhs: PyTree, **options: PyTree) -> PyTree:
        options["preconditioner"] = self.cycle
        return gcr(matvec, rhs, depth=self.restart, symmetric=self.is_symmetric, **options)


class Guarded(LinearSolver):
    """`Krylov(preconditioner)` on the system with a unit diagonal, so that no field's units matter.
    It fails where a constant added to one field changes no equation.

    Attributes:
        factorable: whether a direct solver's factors would fit in memory.
        rescues: whether SciPy then factors the matrix, after a failure in a compiled program.
        impatient: whether to give up early.
        has_fallback: whether the caller sees a failure, and has something else to try.
        is_adapted: whether the coarse levels follow the values of a matrix.
    """

    iterative: ClassVar[bool] = True
    preconditioner: Any
    factorable: bool = eqx.field(static=True, default=False)
    rescues: bool = eqx.field(static=True, default=False)
    impatient: bool = eqx.field(static=True, default=False)
    has_fallback: bool = eqx.field(static=True, default=False)
    is_adapted: bool = eqx.field(static=True, default=False)
    _method: _Known = eqx.field(default_factory=_Known, repr=False)

    @property
    def name(self) -> str:
        return f"Krylov({self.preconditioner.name})"

    def analyze(self, pattern: Any) -> Self:
        return dataclasses.replace(self, preconditioner=self.preconditioner.analyze(pattern))

    def judging(self, parts: np.ndarray) -> Self:
        return dataclasses.replace(self, _method=self._method.judging(parts))

    def loosened(self, tolerance: Scalar) -> Self:
        return dataclasses.replace(self, _method=self._method.loosened(tolerance))

    def adapted(self, matrix: Any) -> Self:
        inner = self.preconditioner
        inner = (AMG() if isinstance(inner, GridMultigrid) else inner).adapted(matrix)
        return dataclasses.replace(
            self, preconditioner=inner, is_adapted=True, has_fallback=self.factorable
        )

    def factor(self, matrix: Any) -> PyTree:
        return self._examined(matrix, self.preconditioner.factor(matrix), matrix.diagonal())

    def refactor(self, matrix: Any, earlier: PyTree, works: Scalar) -> PyTree:
        diagonal = matrix.diagonal()
        near = abs(diagonal - earlier.diagonal) <= _NEAR * abs(earlier.diagonal)
        own = jax.lax.cond(
            works & near.all(),
            lambda: (earlier.preconditioner, earlier.diagonal),
            lambda: (self.preconditioner.factor(matrix), diagonal),
        )
        return self._examined(matrix, *own)

    def _examined(self, matrix: Any, own: PyTree, diagonal: Array) -> _Factors:
        """By the products with a constant on each field, and then with two rough vectors."""
        size, product = abs(self.preconditioner.diagonal(matrix, own)), matrix.product(False)
        units = jnp.sqrt(jnp.where(size > 0, size, size.max()))
        parts, count = self._method._parts, min(self._method._num_parts, _MAX_PARTS)

        def sums(k: Array) -> Array:
            level = units * (1 if parts is None else parts == k)
            x = jnp.where(k < count, level, signs(units, k))
            image = product(x / units) / units
            other = signs(units, 2 * count + 1 - k)
            return jnp.stack(
                [abs(image).max(), abs(x).max(), tree.dot(other, image), tree.norm(image)]
            )

        largest, levels, pairs, norms = jax.lax.map(sums, jnp.arange(count + 2)).T
        eps = tree.epsilon(units)
        regular = jnp.all(largest > eps**tol.BACKWARD_STABLE * levels)
        symmetric = abs(pairs[-1] - pairs[-2]) <= eps**tol.NEGLIGIBLE * norms[-1]
        return _Factors(own, diagonal, units, regular, symmetric & self.preconditioner.symmetric)

    def apply(self, matrix: Operator, factors: PyTree, rhs: PyTree, transpose: bool) -> PyTree:
        return self.run(matrix, factors, rhs, transpose, None).value

    def run(
        self, matrix: Any, factors: PyTree, rhs: PyTree, transpose: bool, guess: PyTree
    ) -> LinearSolution:
        inner, units, product = self.preconditioner, factors.units, matrix.product(transpose)
        method = dataclasses.replace(
            self._method,
            cycle=lambda r: (
                units * inner.apply(matrix, factors.preconditioner, units * r, transpose)
            ),
            is_symmetric=factors.symmetric,
            max_iterations=_PATIENCE
            if self.rescues or self.impatient
            else self._method.max_iterations,
            restart=_DEPTH[not inner.symmetric],
        )
        scaled = MatrixFree(lambda y: product(y / units) / units, rhs)
        largest = tree.max_abs(rhs / units)
        unit = jnp.where(largest > 0, largest, 1)
        start = None if guess is None else guess * units / unit
        given = factors.regular * rhs / units / unit
        found = method.run(scaled, (None, (units, units)), given, False, start)
        found = found._replace(
            value=unit * found.value / units, remainder=unit * found.remainder * units
        )
        if self.rescues:
            found = _rescued(
                matrix, rhs, transpose, found, tree.all_finite(given + method._tolerance(rhs))
            )
        return found._replace(success=found.success & factors.regular)


def _rescued(
    matrix: Any, rhs: Array, transpose: bool, found: LinearSolution, wanted: Array
) -> LinearSolution:
    """A loop of at most one turn, since under `vmap` a branch would always be taken."""

    def again(carry: tuple[LinearSolution, Array]) -> tuple[LinearSolution, Array]:
        value = solve_on_host(matrix, rhs, transpose)
        rest = {"success": tree.all_finite(value), "remainder": jnp.zeros_like(rhs)}
        return carry[0]._replace(value=value, **rest), jnp.array(False)

    return jax.lax.while_loop(lambda carry: carry[1], again, (found, ~found.success & wanted))[0]
