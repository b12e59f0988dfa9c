"""The discrete adjoint of a controlled system, derived by hand.

Step k is `M ((u_k+1 - u_k) / dt - F(u_k+1, a_k)) + D K u_k+1 = 0`. Let g_k be the misfit's
derivative in u_k. Since M and K are symmetric, the multipliers run backwards by

    (1 / dt - F_u') M p_k+1 + D K p_k+1 = M p_k+2 / dt - g_k+1,

and the derivative in the control a_k is `-F_a' M p_k+1`. GMRES solves each step, preconditioned by
the same equation without the reactions, which cosines diagonalize.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys import tolerances as tol
from difphys import tree
from difphys.applications.patterns._elements import Elements
from difphys.applications.patterns._kinetics import transposed_reaction
from difphys.applications.patterns._system import Fields, System
from difphys.core import Adjoint, Linearization
from difphys.linalg import gmres

_RESTART, _MAX_ITERATIONS = 30, 3000


class _Equations(NamedTuple):
    transposed: Callable[..., tuple[Fields, Fields]]
    diffusivities: Fields
    elements: Elements
    dt: float

    def mass(self, p: Fields) -> Fields:
        return jax.tree.map(self.elements.mass, p)

    def solve(self, species: Fields, controls: Fields, rhs: Fields) -> Fields:
        def product(p: Fields) -> Fields:
            q = self.mass(p)
            reacted = self.transposed(*species, *controls, *q)[0]
            return tuple(
                q[i] / self.dt - reacted[i] + d * self.elements.stiffness(p[i])
                for i, d in enumerate(self.diffusivities)
            )

        def precondition(r: Fields) -> Fields:
            pairs = zip(r, self.diffusivities, strict=True)
            return tuple(self.elements.solve(1 / self.dt, d, part) for part, d in pairs)

        return gmres(
            product,
            rhs,
            preconditioner=precondition,
            tolerance=tree.epsilon(rhs) ** tol.NEGLIGIBLE,
            max_iterations=_MAX_ITERATIONS,
            restart=_RESTART,
        ).value_or_nan()


def adjoint_of(system: System) -> Adjoint:
    kinetics, dt = system.kinetics, float(system.times[1])
    parts = transposed_reaction(kinetics), kinetics.diffusivities, system._elements, dt
    return Adjoint(_gradient, args=_Equations(*parts))


def _gradient(point: Linearization, equations: _Equations) -> tuple[Fields, Fields]:
    loss, u = point.problem.loss, point.state
    sources = loss.weight(tree.subtract(u, loss.data))

    def retreat(pulled: Fields, step: tuple) -> tuple[Fields, tuple]:
        species, controls, source = step
        p = equations.solve(species, controls, tree.subtract(pulled, source))
        q = equations.mass(p)
        by_controls = equations.transposed(*species, *controls, *q)[1]
        return tree.scale(1 / equations.dt, q), (tree.scale(-1, by_controls), p)

    def prepend(first: Array, rest: Array) -> Array:
        return jnp.concatenate([first[None], rest])

    steps = tree.index(u, slice(1, None)), point.params, tree.index(sources, slice(1, None))
    start = tree.zeros_like(tree.index(u, 0))
    pulled, (gradient, later) = jax.lax.scan(retreat, start, steps, reverse=True)
    return gradient, jax.tree.map(prepend, tree.subtract(pulled, tree.index(sources, 0)), later)
