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
from difphys.linalg._jacobian import probe, signs
from difphys.linalg._krylov import Krylov
from difphys.linalg._multigrid import AMG
from difphys.linalg._solver import LinearSolution, LinearSolver, MatrixFree, Operator, Stored
from difphys.linalg._sparse import Pattern
from difphys.linalg._superlu import solve_on_host

_PATIENCE = 400  # iterations, after which something sturdier is tried if there is any
_DEPTH = 8, 40  # of GCR, under a symmetric preconditioner and under a triangular one
_MAX_PARTS = 8
_NEAR = 0.25  # the share by which a diagonal entry may change under one preconditioner


class _Factors(NamedTuple):
    preconditioner: PyTree
    diagonal: Array  # of the matrix for which that was set up
    pivots: Array  # the diagonal entry of a row that has no other, and else zero
    rows: Array  # the units of the other equations...
    columns: Array  # ...and the reciprocals of those of their unknowns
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
    preconditioner: LinearSolver
    factorable: bool = eqx.field(static=True, default=False)
    rescues: bool = eqx.field(static=True, default=False)
    impatient: bool = eqx.field(static=True, default=False)
    has_fallback: bool = eqx.field(static=True, default=False)
    is_adapted: bool = eqx.field(static=True, default=False)
    # With a slack from the start, a loosened copy runs the same programs.
    _method: _Known = eqx.field(
        default_factory=lambda: _Known(_slack=np.zeros((), np.float32)), repr=False
    )

    @property
    def name(self) -> str:
        return f"Krylov({self.preconditioner.name})"

    def analyze(self, pattern: Pattern | None) -> Self:
        return dataclasses.replace(self, preconditioner=self.preconditioner.analyze(pattern))

    def judging(self, parts: np.ndarray) -> Self:
        return dataclasses.replace(self, _method=self._method.judging(parts))

    def loosened(self, tolerance: Scalar) -> Self:
        return dataclasses.replace(self, _method=self._method.loosened(tolerance))

    def adapted(self, matrix: Operator) -> Self:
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

    def _examined(self, matrix: Stored, own: PyTree, earlier: Array) -> _Factors:
        product, diagonal = matrix.product(False), matrix.diagonal()
        rough = probe(diagonal) * signs(diagonal)
        is_free = (product(rough) != diagonal * rough) | (diagonal == 0)
        size = is_free * abs(self.preconditioner.diagonal(matrix, own))
        parts, count = self._method._parts, self._method._num_parts
        largest = size.max() if parts is None else jax.ops.segment_max(size, parts, count)[parts]
        largest = jnp.where(largest > 0, largest, 1)
        size, count = jnp.where(size > 0, size, largest), min(count, _MAX_PARTS)
        even, units = jnp.sqrt(largest), jnp.sqrt(size)

        def sums(k: Array) -> Array:
            """Of the product with a constant on each field, and then with two rough vectors."""
            level = (1 if parts is None else parts == k) / even
            x = is_free * jnp.where(k < count, level, signs(units, k) / units)
            image = is_free * product(x)
            seen = jnp.where(x.any(), (abs(image) * even / size).max(), 1)
            other = signs(units, 2 * count + 1 - k)
            return jnp.stack([seen, tree.dot(other, image / units), tree.norm(image / units)])

        seen, pairs, norms = jax.lax.map(sums, jnp.arange(count + 2)).T
        eps = tree.epsilon(units)
        symmetric = abs(pairs[-1] - pairs[-2]) <= eps**tol.NEGLIGIBLE * norms[-1]
        # Without symmetry, the equations of one field may be in unlike units, and its unknowns not.
        columns = jnp.where(symmetric, units, even)
        regular = ~jnp.any(seen <= eps**tol.BACKWARD_STABLE)
        pivots = jnp.where(is_free, 0, diagonal)
        return _Factors(own, earlier, pivots, size / columns, columns, regular, symmetric)

    def apply(self, matrix: Operator, factors: PyTree, rhs: PyTree, transpose: bool) -> PyTree:
        return self.run(matrix, factors, rhs, transpose, None).value

    def run(
        self, matrix: Any, factors: PyTree, rhs: PyTree, transpose: bool, guess: PyTree
    ) -> LinearSolution:
        """Prescribed values are taken out of the system: before the iteration, or if it is
        transposed, after it."""
        product, is_fixed = matrix.product(transpose), factors.pivots != 0
        fixed = jnp.where(is_fixed, rhs / factors.pivots, 0)
        rest = factors.regular * (rhs if transpose else rhs - product(fixed))
        found = self._iterated(matrix, factors, product, rest, transpose, guess)
        if transpose:
            fixed -= jnp.where(is_fixed, product(found.value) / factors.pivots, 0)
        found = found._replace(value=found.value + fixed)
        if self.rescues:
            is_posed = tree.all_finite(rest + self._method._tolerance(rhs))
            found = _rescued(matrix, rhs, transpose, found, is_posed)
        return found._replace(success=found.success & factors.regular)

    def _iterated(
        self,
        matrix: Stored,
        factors: _Factors,
        product: Callable,
        rhs: Array,
        transpose: bool,
        guess: PyTree,
    ) -> LinearSolution:
        inner, is_free = self.preconditioner, factors.pivots == 0
        rows, columns = (factors.rows, factors.columns)[:: -1 if transpose else 1]
        left, right = is_free / rows, is_free / columns
        method = dataclasses.replace(
            self._method,
            cycle=lambda r: (
                is_free * columns * inner.apply(matrix, factors.preconditioner, rows * r, transpose)
            ),
            is_symmetric=factors.symmetric & inner.symmetric,
            max_iterations=_PATIENCE
            if self.rescues or self.impatient
            else self._method.max_iterations,
            restart=_DEPTH[not inner.symmetric],
        )
        scaled, largest = (
            MatrixFree(lambda y: left * product(right * y), rhs),
            tree.max_abs(left * rhs),
        )
        unit = jnp.where(largest > 0, largest, 1)
        start = None if guess is None else is_free * guess * columns / unit
        found = method.run(scaled, (None, (factors.columns,) * 2), left * rhs / unit, False, start)
        return found._replace(
            value=unit * right * found.value, remainder=unit * rows * found.remainder
        )


def _rescued(
    matrix: Stored, rhs: Array, transpose: bool, found: LinearSolution, wanted: Array
) -> LinearSolution:
    """A loop of at most one turn, since under `vmap` a branch would always be taken."""

    def again(carry: tuple[LinearSolution, Array]) -> tuple[LinearSolution, Array]:
        value = solve_on_host(matrix, rhs, transpose)
        rest = {"success": tree.all_finite(value), "remainder": jnp.zeros_like(rhs)}
        return carry[0]._replace(value=value, **rest), jnp.array(False)

    return jax.lax.while_loop(lambda carry: carry[1], again, (found, ~found.success & wanted))[0]
