"""The term `lambda C` that pulls the flow's state onto the constraint manifold."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys.core import Point
from difphys.linalg import SMALL
from difphys.optimize.flow._expansion import Expansion, SteadyProblem


class NewtonRetraction(eqx.Module):
    """`C = -R_u^-1 R`. The residual then decays as `exp(-lambda r)`, whatever its sign or form."""

    def pull(self, at: Expansion) -> Array:
        return at.correction

    def rate(self, posed: SteadyProblem, point: Point) -> Array:
        """How fast the slowest deviation from the manifold decays, per unit of lambda."""
        return jnp.ones((), posed.dtype)

    def implicit(
        self, posed: SteadyProblem, params: Array, state: Array, span: Array
    ) -> tuple[Array, Point, Callable[[Array], Array]]:
        """A linearly implicit step of `du/ds = C` over `span`: the change of the state, the factors
        that it used, and the function that applies `(1 - span C_u)^-1`."""
        point = posed.factor(params, state)
        change = -span / (1 + span) * posed.solve(point, posed.residual(point))
        return change, point, lambda x: x / (1 + span)


class ResidualRetraction(eqx.Module):
    """The paper's: C is the strong residual, with the sign that makes the steady state stable."""

    mass: Array  # lumped, and with the sign of each row of the Jacobian

    def __init__(self, posed: SteadyProblem, params: Array, state: Array):
        self.mass = lumped_mass(posed) * _signs(posed, params, state)

    def pull(self, at: Expansion) -> Array:
        return -at.residual / self.mass

    def rate(self, posed: SteadyProblem, point: Point) -> Array:
        response = posed.solve(point, self.mass)  # one step of inverse iteration
        return 1 / jnp.max(jnp.abs(response))

    def implicit(
        self, posed: SteadyProblem, params: Array, state: Array, span: Array
    ) -> tuple[Array, Point, Callable[[Array], Array]]:
        point = posed.factor(params, state, self.mass / span)
        change = -posed.solve(point, posed.residual(point))
        return change, point, lambda x: posed.solve(point, self.mass / span * x)


Retraction = NewtonRetraction | ResidualRetraction


def lumped_mass(posed: SteadyProblem) -> Array:
    """The row sums of the model's mass matrix, or their mean where one is not positive."""
    ones = jax.tree.map(jnp.ones_like, posed.steady.guess)
    sums = posed.ravel(posed.steady.equation.mass(ones))
    typical = jnp.mean(jnp.abs(sums))
    return jnp.where(sums > posed.epsilon * typical, sums, typical)


def _signs(posed: SteadyProblem, params: Array, state: Array) -> Array:
    """Of the Jacobian's diagonal, since boundary rows and species may each follow a convention of
    their own. Where that is zero or not at hand, the sign of the trace."""
    steady, m = posed.steady, posed.as_params(params)
    assert steady.equation.plan is not None
    equation, place = steady.equation, (posed.as_state(state), (m,), None)
    if (sparse := steady.equation.plan.coloring is not None) or state.size <= SMALL:
        diagonal = (
            equation.assembled(*place)[0] if sparse else equation.jacobian(*place)
        ).diagonal()
        return jnp.where(jnp.where(diagonal == 0, diagonal.sum(), diagonal) < 0, -1, 1)
    probe = np.random.default_rng(0).choice([-1, 1], state.size).astype(state.dtype)
    residual = steady.equation.flat_residual(steady.guess, (m,))
    return jnp.where(jnp.sum(probe * jax.jvp(residual, (state,), (probe,))[1]) < 0, -1, 1)
