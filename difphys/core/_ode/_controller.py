"""A user's step size controller from Diffrax."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from difphys.base import PyTree


def without_stops(controller: PyTree) -> tuple[PyTree, list[Array]]:
    """The controller, or None for constant steps; and the times at which it was told to stop."""
    if isinstance(controller, diffrax.ClipStepSizeController):
        inner, stops = without_stops(controller.controller)
        return inner, stops + [t for t in (controller.step_ts, controller.jump_ts) if t is not None]
    if isinstance(controller, diffrax.StepTo):
        return None, [controller.ts]
    return None if isinstance(controller, diffrax.ConstantStepSize) else controller, []


class Controller:
    """It sees the state alone, in the user's own form. Times are given as `origin + elapsed`."""

    def __init__(
        self,
        controller: PyTree,
        solver: diffrax.AbstractSolver,
        terms: PyTree,
        unravel: Callable,
        u: Array,
        m: PyTree,
    ):
        self._inner, self._solver, self._terms = controller.wrap(1), solver, terms
        self._unravel, self._m, self._order = unravel, m, solver.error_order(terms)
        self.tolerances = None
        # It has no use for the time of day, which would cost short steps their digits.
        self._relative = isinstance(controller, diffrax.PIDController)
        if self._relative:
            atol = jax.tree.map(lambda x: jnp.zeros_like(x) + controller.atol, unravel(u))
            self.tolerances = jnp.min(controller.rtol), ravel_pytree(atol)[0].astype(u.dtype)

    def start(self, origin: Array, span: Array, u: Array, h: Array) -> tuple[Array, PyTree]:
        """The first step and the controller's state."""
        t = jnp.zeros_like(origin) if self._relative else origin
        end, state = self._inner.init(
            self._terms, t, t + span, self._unravel(u), h, self._m, self._solver.func, self._order
        )
        return (end - t).astype(h.dtype), jax.tree.map(jnp.asarray, state)

    def judge(
        self, state: PyTree, origin: Array, elapsed: Array, h: Array, *vectors: Array
    ) -> tuple[Array, Array, PyTree, Array]:
        """From the old and new state and the error: whether to keep the step, the next one, the
        controller's next state, and whether it gives up."""
        t = elapsed if self._relative else origin + elapsed
        u, new, error = map(self._unravel, vectors)
        keep, start, end, _, following, result = self._inner.adapt_step_size(
            t, t + h, u, new, self._m, error, self._order, state
        )
        following = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), following, state)
        return jnp.asarray(keep), (end - start).astype(h.dtype), following, ~diffrax.is_okay(result)
