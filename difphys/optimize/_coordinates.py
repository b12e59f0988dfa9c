"""The space in which methods step: logarithms of the positive parameters, inside the bounds."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tree
from difphys.base import AnyArray, PyTree
from difphys.core import Problem, Weight, limits

MAX_LOG_STEP = 2.3  # a positive parameter changes by at most a factor of ten in one step
_NEAR = 1e-3  # within this fraction of the last step, a parameter counts as being at its bound


def held_at_bounds(x: AnyArray, gradient: AnyArray, lower: AnyArray, upper: AnyArray) -> AnyArray:
    """The active set: where the gradient pushes a parameter into a bound that it has reached."""
    return ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))


class Coordinates(eqx.Module):
    """Local coordinates z around the parameters `m`. Steps and derivatives are in z."""

    params: PyTree
    lower: PyTree
    upper: PyTree
    positive: PyTree
    weight: Weight

    def __init__(self, problem: Problem, params: PyTree):
        self.params, self.weight = params, problem.inner_product
        self.lower, self.upper, self.positive = limits(problem.bounds, problem.positive, params)

    def _either(self, logarithmic: Callable, linear: Callable, *trees: PyTree) -> PyTree:
        def choose(positive: Array, *leaves: Array) -> Array:
            return jnp.where(positive, logarithmic(*leaves), linear(*leaves))

        return jax.tree.map(choose, self.positive, self.params, *trees)

    @property
    def scale(self) -> PyTree:
        """dm/dz."""
        return self._either(lambda m: m, jnp.ones_like)

    @property
    def sizes(self) -> PyTree:
        """What counts as a large step: 1 in a logarithm or at zero, else the magnitude."""
        return self._either(jnp.ones_like, lambda m: jnp.where(m == 0, 1, jnp.abs(m)))

    def movable(self, gradient: PyTree) -> PyTree:
        """Without the parts of parameters that equal bounds hold."""
        return jax.tree.map(
            lambda g, a, b: jnp.where(a < b, g, 0), gradient, self.lower, self.upper
        )

    def move(self, step: PyTree) -> PyTree:
        """The parameters after a step, projected onto the bounds."""
        moved = self._either(lambda m, z: m * jnp.exp(z), jnp.add, step)
        return jax.tree.map(jnp.clip, moved, self.lower, self.upper)

    def step_to(self, target: PyTree) -> PyTree:
        return self._either(lambda m, t: jnp.log(jnp.maximum(t, 0) / m), lambda m, t: t - m, target)

    def bend(self, gradient: PyTree) -> PyTree:
        """The diagonal that the logarithm adds to the full Hessian in z."""
        return self._either(lambda m, g: g, lambda m, g: jnp.zeros_like(g), gradient)

    def largest_log(self, step: PyTree) -> Array:
        return tree.max_abs(self.bend(step))

    def pinned(self, gradient: PyTree, last_step: PyTree) -> tuple[PyTree, PyTree]:
        """Which parameters are free, and the step that takes each other one to its bound.

        A parameter is pinned when the gradient pushes it into a bound that it is at or near.
        Counting the near ones keeps the line search from jamming just short of the bound.
        """

        def gap(g: Array, down: Array, up: Array) -> Array:
            return jnp.where((g > 0) | (down == up), down, jnp.where(g < 0, up, jnp.inf))

        gaps = jax.tree.map(gap, gradient, self.step_to(self.lower), self.step_to(self.upper))
        free = jax.tree.map(lambda d, last: ~(jnp.abs(d) <= _NEAR * jnp.abs(last)), gaps, last_step)
        return free, jax.tree.map(lambda f, d: jnp.where(f, 0, d), free, gaps)

    def projected(self, gradient: PyTree) -> PyTree:
        """The gradient without the parts that push into a bound."""
        return tree.multiply(self.pinned(gradient, tree.zeros_like(gradient))[0], gradient)

    def gradient_norm(self, gradient: PyTree) -> Array:
        return self.weight.dual_norm(self.projected(gradient))

    def relative_size(self, step: PyTree) -> Array:
        """The largest change of a parameter, beside that parameter."""
        return tree.max_abs(
            self._either(lambda m, z: z, lambda m, z: jnp.where(z == 0, 0, z / m), step)
        )


def onward(x: np.ndarray, way: np.ndarray, positive: np.ndarray | bool = False) -> list[np.ndarray]:
    """Points ever further along a `way` that has led to x; in the logarithms where `positive`."""
    shares = 1e-3, 1e-2, 0.1, 1.0
    return [np.where(positive, x * np.exp(t * way * positive), x + t * way) for t in shares]
