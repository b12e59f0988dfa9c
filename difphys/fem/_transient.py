"""Schemes in time, from a mass form and a residual."""

import functools
from collections.abc import Callable
from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.base import PyTree
from difphys.core import Evolution, Multistep, UserFunction, as_pytree_function, required_arguments
from difphys.errors import InputError
from difphys.fem._dirichlet import Condition
from difphys.fem._domain import Domain
from difphys.fem._fields import user_array
from difphys.fem._sampled import Form

Scheme = Literal["backward-euler", "crank-nicolson", "bdf2", "newmark"]


def transient(
    space: Domain,
    mass: Form,
    residual: Callable[..., PyTree],
    initial: PyTree,
    dt: float,
    num_steps: int,
    *,
    scheme: Scheme = "bdf2",
    coefficients: Callable[[PyTree], tuple] | None = None,
    dirichlet: Condition | None = None,
    values: PyTree = 0.0,
    velocity: PyTree = None,
    damping: Form | None = None,
    args: PyTree = None,
    **options: PyTree,
) -> Evolution:
    """The fields at the times `k dt` under `d/dt M(u) + residual(u, m, t) = 0`.

    With "newmark" the equation is `M u'' + C u' + residual(u, m, t) = 0`, and the rule is that of
    the average acceleration, which keeps a linear system's energy.

    Args:
        space: A `Space` or a `Mixed`.
        mass: The form of M. It may be nonlinear, except for "newmark", and may leave out the test
            functions of fields such as a pressure.
        residual: Gives nodal values like `space.residual`, with no Dirichlet condition.
        initial: The state at time 0, or a function of `m`.
        dt, num_steps: The length and the number of the steps.
        scheme: "backward-euler" is of first order, and the others of second. The first step of
            "bdf2" is backward Euler's, as is that of "crank-nicolson" if a field has no mass.
        coefficients: `coefficients(m)` gives a tuple of those that `mass` and `damping` take.
        dirichlet: A condition, which the initial state is made to meet too.
        values: Those of the condition, or a function `values(m, t)` that gives them.
        velocity: For "newmark": like `initial`; by default zero.
        damping: For "newmark": the form of C.
        args: Passed to `residual` as its last argument.
        **options: Those of `Evolution.implicit`, such as `save`, `solver` and `zero_mean`.
    """
    if scheme not in get_args(Scheme):
        raise InputError(f"The scheme is one of {', '.join(get_args(Scheme))}; not {scheme!r}.")
    if scheme != "newmark" and not (velocity is None and damping is None):
        raise InputError('`velocity` and `damping` are for `scheme="newmark"`.')
    if not 0 < dt < float("inf"):
        raise InputError(f"dt must be a positive time, not {dt}.")
    if not (callable(values) and required_arguments(values) == 2):
        values = _constant(values)
    step = _Step(
        space,
        dirichlet,
        jnp.asarray(float(dt)),
        as_pytree_function(mass, "mass"),
        damping and as_pytree_function(damping, "damping"),
        UserFunction(residual, args, "residual"),
        as_pytree_function(coefficients or _constant(()), "coefficients"),
        as_pytree_function(values, "values"),
        scheme,
    )
    starts = (
        as_pytree_function(x if callable(x) else _constant(x), "initial")
        for x in (initial, velocity)
    )
    options["zero_mean"] = options.get("zero_mean"), None
    return Evolution.implicit(step, _Start(step, *starts), num_steps, **options)


def _constant(value: PyTree) -> Callable[..., PyTree]:
    def keep(x: PyTree) -> PyTree:
        return as_pytree_function(x, "values") if callable(x) else user_array(x)

    kept = jax.tree.map(keep, value, is_leaf=lambda x: isinstance(x, list))
    return jax.tree_util.Partial(_first, kept)


def _first(value: PyTree, *_: PyTree) -> PyTree:
    return value


def _sum(*terms: tuple[PyTree, PyTree]) -> PyTree:
    """Of factors times fields."""
    scaled = (jax.tree.map(lambda x, a=a: (a * x).astype(x.dtype), field) for a, field in terms)
    return functools.reduce(tree.add, scaled)


class _Step(Multistep):
    """A state is `(u, history)`. For BDF2 that is the last `u`, and for Newmark `u - dt/2 u'`.

    The new history follows from the old state alone, so a symmetric Jacobian stays symmetric.
    """

    space: Domain
    dirichlet: Condition | None
    dt: Array
    mass: Form
    damping: Form | None
    residual: UserFunction
    coefficients: Callable[[PyTree], tuple]
    values: Callable[[PyTree, Array], PyTree]
    scheme: Scheme = eqx.field(static=True)

    def without_history(self, state: PyTree) -> PyTree:
        return state[0]

    def __call__(
        self, following: PyTree, state: PyTree, m: PyTree, k: Array, first: Array
    ) -> PyTree:
        (u, history), dt = state, self.dt.astype(jnp.finfo(tree.dtype(state)).dtype)
        advance = self._newmark if self.scheme == "newmark" else self._first_order

        def balance(new: PyTree) -> PyTree:
            return advance(new, state, m, k * dt, dt, first)

        if self.dirichlet is None:
            r = balance(following[0])
        else:
            r = self.dirichlet.residual(balance, following[0], self.values(m, (k + 1) * dt))
        if history is None:
            return r, None
        wanted = u if self.scheme == "bdf2" else _sum((2, u), (-1, history))
        return r, tree.subtract(following[1], wanted)

    def _forces(self, u: PyTree, m: PyTree, t: Array) -> PyTree:
        r = self.residual(u, m, t)
        r = tuple(r) if isinstance(r, list) else r
        if jax.tree.map(jnp.shape, r) != jax.tree.map(jnp.shape, u):
            raise InputError(
                f"The residual has the shape {jax.tree.map(jnp.shape, r)}, and the state "
                f"{jax.tree.map(jnp.shape, u)}. They must be the same."
            )
        return r

    def _first_order(
        self, new: PyTree, state: PyTree, m: PyTree, t: Array, dt: Array, first: Array
    ) -> PyTree:
        given = self.coefficients(m)
        stored, reads = self.space._residual(self.mass, new, given)
        old, forces = self.space.residual(self.mass, state[0], *given), self._forces(new, m, t + dt)
        change = tree.subtract(stored, old)
        if self.scheme == "bdf2":
            last = tree.subtract(old, self.space.residual(self.mass, state[1], *given))
            change = tree.select(first, change, _sum((1.5, change), (-0.5, last)))
        elif self.scheme == "crank-nicolson":
            forces = _averaged(forces, self._forces(state[0], m, t), list(map(any, reads)), first)
        return _sum((1 / dt, change), (1, forces))

    def _newmark(
        self, new: PyTree, state: PyTree, m: PyTree, t: Array, dt: Array, first: Array
    ) -> PyTree:
        (u, history), given = state, self.coefficients(m)
        change = tree.subtract(new, u)
        acceleration = _sum((2 / dt**2, change), (-4 / dt**2, tree.subtract(u, history)))
        inertia, reads = self.space._residual(self.mass, acceleration, given)
        ends = self._forces(new, m, t + dt), self._forces(u, m, t)
        r = tree.add(inertia, _averaged(*ends, list(map(any, reads)), jnp.array(False)))
        if self.damping is None:
            return r
        return tree.add(r, self.space.residual(self.damping, _sum((1 / dt, change)), *given))


def _averaged(new: PyTree, old: PyTree, has_mass: list[bool], first: Array) -> PyTree:
    """A field without mass meets its equation at the new time. Its initial values may not, and
    would spoil the order of a step that used them."""
    mean = _sum((0.5, new), (0.5, old))
    if all(has_mass):
        return mean
    mean, structure = jax.tree.flatten(tree.select(first, new, mean))
    pairs = zip(mean, jax.tree.leaves(new), has_mass, strict=True)
    return jax.tree.unflatten(structure, [a if stores else b for a, b, stores in pairs])


class _Start(eqx.Module):
    step: _Step
    initial: Callable[[PyTree], PyTree]
    velocity: Callable[[PyTree], PyTree]

    def __call__(self, m: PyTree) -> PyTree:
        step, u, velocity = self.step, self.initial(m), self.velocity(m)
        u = jax.tree.map(lambda x: 1.0 * user_array(x), u)
        step.space._prepare(step.space._fields(u), step.space._dtype(()))
        if step.dirichlet is not None:
            u = step.dirichlet.impose(u, step.values(m, 0 * step.dt))
        if step.scheme == "newmark" and velocity is not None:
            return u, jax.tree.map(lambda u, v: u - step.dt / 2 * v, u, velocity)
        return u, u if step.scheme in ("bdf2", "newmark") else None
