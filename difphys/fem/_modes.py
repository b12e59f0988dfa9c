"""The natural modes of a stiffness form and a mass form."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from difphys.base import PyTree
from difphys.core import Eigenmodes, as_pytree_function
from difphys.errors import InputError
from difphys.fem._dirichlet import Dirichlet
from difphys.fem._sampled import Form
from difphys.fem._space import Space
from difphys.linalg import LinearSolver


class _Operator(eqx.Module):
    form: Form
    coefficients: Callable[[PyTree], tuple] | None
    displacement: Callable[[PyTree], PyTree] | None

    def __call__(self, u: jax.Array, m: PyTree, space: Space) -> jax.Array:
        space = space if self.displacement is None else space.moved(self.displacement(m))
        given = () if self.coefficients is None else self.coefficients(m)
        return space.residual(self.form, u, *(given if isinstance(given, tuple) else (given,)))


def modes(
    space: Space,
    stiffness: Form,
    mass: Form,
    count: int,
    *,
    components: int | None = None,
    dirichlet: Dirichlet | None = None,
    coefficients: Callable[[PyTree], tuple] | None = None,
    displacement: Callable[[PyTree], PyTree] | None = None,
    solver: LinearSolver | None = None,
) -> Eigenmodes:
    """A model whose state is the `count` lowest `Modes` of `stiffness(u, v) = value * mass(u, v)`.

    For boundary terms, point masses or several spaces, write an `Eigenmodes` yourself.

    Args:
        space: where the modes lie.
        stiffness, mass: symmetric bilinear forms, such as `lambda u, v: u.grad @ v.grad`.
        count: how many modes.
        components: of a vector field; by default the field is a scalar.
        dirichlet: where the modes are zero. Without one, rigid motions have the eigenvalue zero.
        coefficients: `coefficients(m)` gives a tuple of those that both forms take.
        displacement: `displacement(m)` gives that of the mesh, as a `design.Shape` does.
        solver: as for `Eigenmodes`.
    """
    if not isinstance(space, Space):
        raise InputError(f"Modes lie in one `Space`, not in a {type(space).__name__}.")
    like = space.zeros(*(() if components is None else (components,)))
    fixed = False if dirichlet is None else np.asarray(dirichlet.impose(like, 1.0)) != 0
    named = {"coefficients": coefficients, "displacement": displacement}
    shared = [f and as_pytree_function(f, name) for name, f in named.items()]
    operators = (_Operator(as_pytree_function(f, "A form"), *shared) for f in (stiffness, mass))
    return Eigenmodes(
        next(operators), next(operators), like, count, fixed=fixed, args=space, solver=solver
    )
