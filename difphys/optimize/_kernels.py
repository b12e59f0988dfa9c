"""The compiled programs of one problem, which a method, its verdict and the posterior share.

Each is a function of the problem and of arrays. What decides between them runs on the host.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys._control import is_concrete, namespace
from difphys._sharding import Layout, to_host
from difphys.core._inputs import put_together, take_apart
from difphys.core._model import Point, forward
from difphys.core._problem import Problem
from difphys.core._reduced import Reduced
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize._coordinates import Coordinates

# Kinds of problem whose programs are kept. Each holds up to a thousand memory maps, and Linux ends
# a process at 65,530.
KEPT = 16


class Kernels:
    """`kernels(function, *arrays, **options)` is `function(problem, *arrays, **options)`, compiled.

    The problem is taken apart once, which would cost more than a small problem's step each time.
    """

    def __init__(self, problem: Problem, like: PyTree):
        self.problem = problem
        self._arrays, rest = take_apart(problem)
        self._program = _programs(rest, Layout.of((like, self._arrays)))

    def __call__(self, function: Callable[..., Any], *arrays: Any, **options: Any) -> Any:
        extra, rest = take_apart(options)
        return self._program(function, rest)(self._arrays, extra, *arrays)

    def shapes(self, params: PyTree) -> tuple[PyTree, Any]:
        """Of the whole state, and of the objective."""
        program = self._program(_outline, take_apart({})[1])
        leaves, structure = jax.tree.flatten((self._arrays, [], params))
        return _shapes(program, structure, *map(jax.typeof, leaves))

    def second_order(self, function: Callable[..., Any], *arrays: Any, **options: Any) -> Any:
        """With the Hessian; or with Gauss-Newton's matrix, if the model has first derivatives only,
        as one that calls other code may."""
        try:
            return self(function, *arrays, full=True, **options)
        except (NotImplementedError, TypeError, ValueError):
            return self(function, *arrays, full=False, **options)


@functools.lru_cache(maxsize=KEPT)
def _programs(problem: tuple, layout: Layout) -> Callable[[Callable, tuple], Any]:
    @functools.lru_cache(maxsize=32)
    def program(function: Callable, options: tuple) -> Any:
        def kernel(arrays: list, extra: list, *arguments: Any) -> Any:
            with layout.active():
                given = put_together(extra, options)
                result = function(put_together(arrays, problem), *arguments, **given)
                if not isinstance(result, Trial):
                    return layout.keep(result)
                # The factors are of no shape that the layout knows, and would be copied to all.
                bare = layout.keep(result._replace(point=result.point._replace(factors=None)))
                return bare._replace(point=bare.point._replace(factors=result.point.factors))

        kernel.__name__ = function.__name__
        return jax.jit(kernel)

    return program


@functools.lru_cache(maxsize=KEPT)
def _shapes(program: Any, structure: Any, *types: Any) -> Any:
    leaves = (jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
    return program.eval_shape(*jax.tree.unflatten(structure, leaves))


def _outline(problem: Problem, params: PyTree) -> tuple[PyTree, Array]:
    state = forward(problem.model, params)[0].state
    return state, problem._value(state, params)


class Trial(NamedTuple):
    point: Point
    objective: Array
    status: Array  # of the forward solve
    slope: Array  # the objective's change over the step, to first order


def attempt(problem: Problem, params: PyTree, step: PyTree, length: Any, gradient: PyTree) -> Trial:
    """Solve the model after a fraction of a step."""
    at = Coordinates(problem, params)
    moved = at.move(tree.scale(length, step))
    point, outcome = forward(problem.model, moved)
    return Trial(
        point, problem._value(point.state, moved), outcome, tree.dot(gradient, at.step_to(moved))
    )


def attempt_at(kernels: Kernels, params: PyTree) -> Trial:
    """By the program that a method has compiled."""
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), params)
    return kernels(attempt, params, zeros, np.ones((), tree.dtype(params)), zeros)


class Slope(NamedTuple):
    """First derivatives at a point. The gradient is in the coordinates in which methods step."""

    gradient: PyTree
    norm: Array
    adjoint: PyTree
    shared: list[PyTree]


def differentiate(problem: Problem, point: Point) -> Slope:
    at, reduced = Coordinates(problem, point.params), Reduced(problem, None, _point=point)
    gradient = at.movable(tree.multiply(at.scale, reduced.gradient))
    return Slope(gradient, at.gradient_norm(gradient), reduced.adjoint, reduced._shared)


def reduced_at(problem: Problem, point: Point, slope: Slope) -> Reduced:
    """With no work done twice. Its value costs nothing where nothing reads it."""
    gradient = tree.divide(slope.gradient, Coordinates(problem, point.params).scale)
    first = problem._value(point.state, point.params), gradient, slope.adjoint, slope.shared
    return Reduced(problem, None, _point=point, _first=first)


def product(
    problem: Problem, point: Point, slope: Slope, scale: PyTree, v: PyTree, *, full: bool
) -> PyTree:
    """`scale H scale v`, for steps to first order."""
    scale = tree.multiply(scale, Coordinates(problem, point.params).scale)
    operator = reduced_at(problem, point, slope).operator(full)
    return tree.multiply(scale, operator(tree.multiply(scale, v)))


class Box(NamedTuple):
    """A problem's raveled bounds, and which parameters are positive."""

    lower: Any
    upper: Any
    positive: Any

    @classmethod
    def of(cls, problem: Problem, params: PyTree) -> "Box":
        at = Coordinates(problem, params)
        return cls(*(ravel_pytree(part)[0] for part in (at.lower, at.upper, at.positive)))


def raveled(values: PyTree) -> Any:
    """On the host and in double precision, unless the values are traced."""
    if not is_concrete(values):
        return ravel_pytree(values)[0]
    return np.concatenate([to_host(leaf).ravel() for leaf in jax.tree.leaves(values)], dtype=float)


def unraveled(flat: Any, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = namespace(flat).split(flat, np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int))
    with np.errstate(over="ignore"):
        return jax.tree.unflatten(
            structure,
            [
                part.reshape(leaf.shape).astype(leaf.dtype)
                for part, leaf in zip(parts, leaves, strict=True)
            ],
        )
