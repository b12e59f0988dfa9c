"""The saddle-point system of one step, known by its products.

    [ H  B' ] [ dx ]       [ gradient of the Lagrangian ]
    [ B  0  ] [ dp ]  =  - [ residual                   ]

Here `x = (u, m)`, and `B = [L C]` holds the residual's Jacobians in the state and the parameters.
"""

import functools
from collections.abc import Callable

import jax
from jax import Array

from difphys import tree
from difphys.base import PyTree, Scalar
from difphys.core import Linearization, Point, Problem

Primal = tuple[PyTree, PyTree]
Vector = tuple[Primal, PyTree]


def residual(problem: Problem, x: Primal) -> PyTree:
    return problem.model.residual(*x, batched=True)


def lagrangian(problem: Problem, x: Primal, adjoint: PyTree) -> Array:
    return problem._value(*x) + tree.dot(adjoint, residual(problem, x))


class Blocks:
    """The residual at `x`, and products with B, with B' and with Gauss-Newton's H.

    Attributes:
        point: the linearization there, with nothing factored yet.
    """

    def __init__(self, problem: Problem, x: Primal):
        self.problem, self.x = problem, x
        self.point = Linearization(problem, None, None, _point=Point(*x, None))
        self.residual, self._pull_back = jax.vjp(functools.partial(residual, problem), x)

    def jacobian(self, dx: Primal) -> PyTree:
        return jax.jvp(functools.partial(residual, self.problem), (self.x,), (dx,))[1]

    def by_state(self, du: PyTree) -> PyTree:
        u, m = self.x
        return jax.jvp(lambda v: residual(self.problem, (v, m)), (u,), (du,))[1]

    def by_params(self, dm: PyTree) -> PyTree:
        u, m = self.x
        return jax.jvp(lambda p: residual(self.problem, (u, p)), (m,), (dm,))[1]

    def transposed(self, w: PyTree) -> Primal:
        return self._pull_back(w)[0]

    def curvature(self, dx: Primal) -> Primal:
        return self.point.curvature(*dx)

    def state_curvature(self, du: PyTree) -> PyTree:
        return self.curvature((du, None))[0]

    def params_curvature(self, dm: PyTree) -> PyTree:
        return self.curvature((None, dm))[1]

    def hessian(
        self, adjoint: PyTree, full: Scalar, diagonal: Primal
    ) -> Callable[[Primal], Primal]:
        """The product with H plus a diagonal. H is the Lagrangian's own Hessian where `full`."""

        def exact(dx: Primal) -> Primal:
            slope = jax.grad(lambda x: lagrangian(self.problem, x, adjoint))
            return jax.jvp(slope, (self.x,), (dx,))[1]

        def product(dx: Primal) -> Primal:
            if full is False:
                main = self.curvature(dx)
            else:
                main = jax.lax.cond(full, exact, self.curvature, dx)
            return tree.add(main, tree.multiply(diagonal, dx))

        return product

    def product(self, hessian: Callable[[Primal], Primal], vector: Vector) -> Vector:
        dx, dp = vector
        return tree.add(hessian(dx), self.transposed(dp)), self.jacobian(dx)
