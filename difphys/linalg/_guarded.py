"""The default solver of large systems: a Krylov method under multigrid, which takes nothing on trust."""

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


class _Given(LinearSolver):
    function: Callable[[Array], Array]
    keeps_symmetry: bool

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        return self.keeps_symmetry

    def apply(self, matrix: Operator, factors: PyTree, rhs: PyTree, transpose: bool) -> PyTree:
        return self.function(rhs)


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
    _method: Krylov = eqx.field(default_factory=Krylov, repr=False)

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
        return _Factors(self.preconditioner.factor(matrix), matrix.diagonal())

    def refactor(self, matrix: Any, earlier: PyTree, works: Scalar) -> PyTree:
        near = abs(matrix.diagonal() - earlier.diagonal) <= _NEAR * abs(earlier.diagonal)
        return jax.lax.cond(works & near.all(), lambda: earlier, lambda: self.factor(matrix))

    def apply(self, matrix: Operator, factors: PyTree, rhs: PyTree, transpose: bool) -> PyTree:
        return self.run(matrix, factors, rhs, transpose, None).value

    def run(
        self, matrix: Any, factors: PyTree, rhs: PyTree, transpose: bool, guess: PyTree
    ) -> LinearSolution:
        inner, own, product = self.preconditioner, factors.preconditioner, matrix.product(transpose)
        size = abs(inner.diagonal(matrix, own))
        units = jnp.sqrt(jnp.where(size > 0, size, size.max()))
        scaled = MatrixFree(lambda y: product(y / units) / units, rhs)
        regular = self._is_regular(scaled, units)
        limit = _PATIENCE if self.rescues or self.impatient else self._method.max_iterations
        cycle = _Given(
            lambda r: units * inner.apply(matrix, own, units * r, transpose), inner.symmetric
        )
        method = dataclasses.replace(
            self._method,
            preconditioner=cycle,
            max_iterations=limit,
            restart=_DEPTH[not inner.symmetric],
        )
        largest = tree.max_abs(rhs / units)
        unit = jnp.where(largest > 0, largest, 1)
        start = None if guess is None else guess * units / unit
        found = method.run(
            scaled, (None, (units, units)), regular * rhs / units / unit, False, start
        )
        found = found._replace(
            value=unit * found.value / units, remainder=unit * found.remainder * units
        )
        if self.rescues:
            found = _rescued(matrix, rhs, transpose, found, tree.all_finite((rhs, method._tolerance(rhs) + size)))
        return found._replace(success=found.success & regular)

    def _is_regular(self, scaled: MatrixFree, units: Array) -> Array:
        parts, count = self._method._parts, min(self._method._num_parts, _MAX_PARTS)

        def image(number: Array) -> Array:
            level = units * (1 if parts is None else parts == number // 2)
            return tree.max_abs(scaled.matvec(jnp.where(number % 2, level * signs(level), level)))

        smooth, rough = jax.lax.map(image, jnp.arange(2 * count)).reshape(count, 2).T
        return jnp.all(smooth > tree.epsilon(units) ** tol.BACKWARD_STABLE * rough)


def _rescued(matrix: Any, rhs: Array, transpose: bool, found: LinearSolution, wanted: Array) -> LinearSolution:
    """A loop of at most one turn, since under `vmap` a branch would always be taken."""

    def again(carry: tuple[LinearSolution, Array]) -> tuple[LinearSolution, Array]:
        value = solve_on_host(matrix, rhs, transpose)
        rest = {"success": tree.all_finite(value), "remainder": jnp.zeros_like(rhs)}
        return carry[0]._replace(value=value, **rest), jnp.array(False)

    return jax.lax.while_loop(lambda carry: carry[1], again, (found, ~found.success & wanted))[0]
