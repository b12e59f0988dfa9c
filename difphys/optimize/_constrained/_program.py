"""A problem as a nonlinear program in the parameters alone: NumPy's vectors in, and out."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from difphys import tree
from difphys.base import PyTree, on_host, to_host
from difphys.core import Point, Problem, Status, Steady, pair
from difphys.linalg import ratio
from difphys.optimize._kernels import ProblemKernels, raveled, unraveled

Vec = np.ndarray
_PRODUCTS = 5000  # that a fit is expected to take
_AT_ONCE = 200  # columns of a Hessian


class NonlinearProgram:
    """Minimize `f(x)` with `rows.lower <= c(x) <= rows.upper` and `lower <= x <= upper`, where x
    has the raveled parameters, or the logarithms of the positive ones."""

    def __init__(self, kernels: ProblemKernels, like: PyTree):
        self.kernels, self.like, self.eps = kernels, like, tree.epsilon(like)
        self.rows = kernels.problem._rows(like)
        self._box = tuple(np.asarray(side, float) for side in kernels.box[:2])
        self.positive = np.asarray(kernels.box.positive)
        self.lower, self.upper = map(self._logarithms, self._box)

    @np.errstate(all="ignore")
    def _logarithms(self, m: Vec) -> Vec:
        return np.where(self.positive, np.log(np.maximum(m, 0)), m) if self.positive.any() else m

    def coordinates(self, params: PyTree) -> Vec:
        return self._logarithms(raveled(params))

    @np.errstate(all="ignore")
    def params(self, x: Vec) -> PyTree:
        """Within their bounds, and exactly on those that `x` has reached."""
        m = np.where(self.positive, np.exp(x), x) if self.positive.any() else x
        m = np.where(x <= self.lower, self._box[0], np.where(x >= self.upper, self._box[1], m))
        return unraveled(np.clip(m, *self._box), self.like)

    @functools.cached_property
    def hot(self) -> ProblemKernels:
        """For the products of a Krylov loop, which are worth more optimizing."""
        return ProblemKernels(self.kernels.problem, self.like, _PRODUCTS)

    def at(self, params: PyTree) -> "Evaluated":
        return Evaluated(self, params)


class Pulled(NamedTuple):
    """The gradient of `weights @ (f, c)`, and the adjoint state that gave it."""

    weights: Vec
    gradient: Vec
    adjoint: PyTree


class Evaluated:
    """One forward solve, with the `objective`, the constraints' `values`, and derivatives."""

    def __init__(self, program: NonlinearProgram, params: PyTree):
        self.program, self.params, self.x = program, params, program.coordinates(params)
        self._kernels = program.kernels
        self.point, outcome = self._kernels.dense_forward(params)
        self._at = self.point.state, self.point.params
        functions = to_host(self._kernels(Problem._functions, *self._at))
        self._dtype = functions.dtype
        self.objective, self.values = float(functions[0]), functions[1:].astype(float)
        self.status = Status(int(outcome))
        if self.status == Status.OK and not np.isfinite(self.objective):
            self.status = Status.BAD_OBJECTIVE
        if self.status == Status.OK and not np.isfinite(self.values).all():
            self.status = Status.BAD_CONSTRAINT
        self._slopes = np.where(program.positive, raveled(params), 1.0)  # of m in x

    @property
    def violation(self) -> Vec:
        return self.program.rows.violation(self.values)

    @property
    def needs_fallback(self) -> bool:
        """Whether a linear solve has failed here that a sturdier solver may manage."""
        model = self._kernels.problem.model
        return self.status == Status.SINGULAR and model._with_fallback(self.status) is not model

    def projected(self, gradient: Vec) -> Vec:
        """Without the parts that push into a bound."""
        held = np.where(gradient > 0, self.x <= self.program.lower, self.x >= self.program.upper)
        return np.where(held, 0, gradient)

    def pulled(self, objective: float, multipliers: Vec) -> Pulled:
        """At one adjoint solve, or none if these functions do not depend on the state."""
        weights = np.append(objective, multipliers)
        partials = self._kernels(_partials, *self._at, weights.astype(self._dtype))
        return Pulled(weights, *self._reduced(*partials, hot=False))

    @functools.cached_property
    def of_objective(self) -> Pulled:
        return self.pulled(1.0, np.zeros_like(self.values))

    def _reduced(self, by_state: PyTree, by_params: PyTree, hot: bool) -> tuple[Vec, PyTree]:
        """`hot` is for the inside of a Krylov loop."""
        adjoint, total = self.point.placed(by_state), raveled(by_params)
        if not any(to_host(leaf).any() for leaf in jax.tree.leaves(adjoint)):
            return self._slopes * total, adjoint
        if self.point.is_on_host:
            adjoint = self._solved(adjoint, transpose=True)
            through = (self.program.hot if hot else self._kernels)(_pulled, *self._at, adjoint)
        else:
            adjoint, through = self._kernels(_adjoint, self.point, adjoint, np.bool_(not hot))
        return self._slopes * (total + raveled(through)), adjoint

    def _solved(self, source: PyTree, transpose: bool) -> PyTree:
        model, rhs = self._kernels.problem.model, tree.scale(-1, on_host(source))
        return model.solve_block(self.point, None, rhs, transpose, None).value_or_nan()

    def _direction(self, step: Vec) -> tuple[PyTree, PyTree]:
        dm = unraveled(self._slopes * step, self.params)
        if self.point.is_on_host:
            return self._solved(self.program.hot(_pushed, *self._at, dm), transpose=False), dm
        return self._kernels(_tangent, self.point, dm), dm

    def _changes(self, direction: tuple[PyTree, PyTree]) -> Vec:
        return to_host(self.program.hot(_changes, *self._at, *direction))[1:].astype(float)

    def pushed(self, step: Vec) -> Vec:
        """The constraints' Jacobian J times a step."""
        return self._changes(self._direction(step))

    def product(self, of: Pulled, step: Vec, dual: Callable[[Vec], Vec]) -> tuple[Vec, Vec]:
        """`H step + J' dual(J step)` and `J step`, for the Hessian H of what was pulled. It takes
        one tangent and one adjoint solve, however many constraints there are."""
        direction = self._direction(step)
        change = self._changes(direction)
        weights = (w.astype(self._dtype) for w in (of.weights, np.append(0, dual(change))))
        parts = self.program.hot.second_order(_second, *self._at, of.adjoint, *weights, *direction)
        return self._reduced(*parts, hot=True)[0] + self._bend(of) * step, change

    def _bend(self, of: Pulled) -> Vec:
        """The diagonal that the logarithms add to a Hessian."""
        return np.where(self.program.positive, of.gradient, 0)

    @functools.cached_property
    def _basis(self) -> tuple[PyTree, PyTree]:
        dm = unraveled(np.diag(self._slopes), self.params)
        return self._kernels(_tangents, self.point, dm), dm

    def matrices(self, of: Pulled) -> tuple[Vec, Vec]:
        """H and J in full, from a tangent solve for each parameter, which all calls share."""
        given = *self._at, of.adjoint, of.weights.astype(self._dtype), *self._basis
        hessian, columns = (np.array(x, float) for x in self._kernels.second_order(_dense, *given))
        return (hessian + hessian.T) / 2 + np.diag(self._bend(of)), columns[:, 1:].T


def _partials(problem: Problem, u: PyTree, m: PyTree, weights: Array) -> tuple[PyTree, PyTree]:
    return jax.vjp(problem._functions, u, m)[1](weights)


def _changes(problem: Problem, u: PyTree, m: PyTree, du: PyTree, dm: PyTree) -> Array:
    return jax.jvp(problem._functions, (u, m), (du, dm))[1]


def _pushed(problem: Problem, u: PyTree, m: PyTree, dm: PyTree) -> PyTree:
    return jax.jvp(lambda m: problem.model.residual(u, m), (m,), (dm,))[1]


def _pulled(problem: Problem, u: PyTree, m: PyTree, adjoint: PyTree) -> PyTree:
    return jax.vjp(lambda m: problem.model.residual(u, m), m)[1](adjoint)[0]


def _tangent(problem: Problem, point: Point, dm: PyTree) -> PyTree:
    return problem.model.tangent(point, None, dm, None)[0]


def _tangents(problem: Problem, point: Point, dm: PyTree) -> PyTree:
    return problem.model._tangents(point, dm)


def _adjoint(problem: Problem, point: Point, by_state: PyTree, warm: Array) -> tuple:
    """The adjoint of a compliance is a multiple of the state, so that is an iterative solver's
    best guess."""
    model, rhs = problem.model, tree.scale(-1, by_state)
    if not isinstance(model, Steady):
        return model.adjoint(point, rhs)
    u, m = point.state, point.params
    energy = tree.dot(u, jax.jvp(lambda u: model.residual(u, m), (u,), (u,))[1])
    guess = tree.scale(warm * ratio(tree.dot(rhs, u), energy), u)
    adjoint = model.solve_block(point, None, rhs, True, guess).value_or_nan()
    return adjoint, _pulled(problem, u, m, adjoint)


def _gradient(problem: Problem, adjoint: PyTree, full: bool) -> Callable[..., tuple]:
    """Of the Lagrangian in the state and the parameters; without the residual, unless `full`."""

    def lagrangian(u: PyTree, m: PyTree, weights: Array) -> Array:
        value = tree.dot(weights, problem._functions(u, m))
        return value + tree.dot(adjoint, problem.model.residual(u, m)) if full else value

    return jax.grad(lagrangian, (0, 1))


def _second(
    problem: Problem,
    u: PyTree,
    m: PyTree,
    adjoint: PyTree,
    weights: Array,
    more: Array,
    du: PyTree,
    dm: PyTree,
    *,
    full: bool,
) -> tuple[PyTree, PyTree]:
    return jax.jvp(_gradient(problem, adjoint, full), (u, m, weights), (du, dm, more))[1]


def _dense(
    problem: Problem,
    u: PyTree,
    m: PyTree,
    adjoint: PyTree,
    weights: Array,
    du: PyTree,
    dm: PyTree,
    *,
    full: bool,
) -> tuple[Array, Array]:
    def both(u: PyTree, m: PyTree) -> tuple:
        return _gradient(problem, adjoint, full)(u, m, weights), problem._functions(u, m)

    def along(change: tuple[PyTree, PyTree]) -> tuple:
        return jax.jvp(both, (u, m), change)[1]

    if tree.size(m) <= _AT_ONCE:
        images, columns = jax.vmap(along)((du, dm))
    else:
        images, columns = jax.lax.map(along, (du, dm), batch_size=_AT_ONCE // 4)
    return pair(images, (du, dm)), columns
