"""From a jax-fem problem to a `Steady`."""

import warnings
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from difphys.base import PyTree, kernel
from difphys.core import Steady, as_floats
from difphys.errors import InputError
from difphys.jaxfem._assembly import Assembly, entries, plan_assembly, residual
from difphys.jaxfem._frozen import Frozen
from difphys.linalg import Assembled, LinearSolver, Points, probe

if TYPE_CHECKING:
    from jax_fem.problem import Problem


def steady(
    problem: "Problem",
    params: PyTree = None,
    *,
    guess: list | None = None,
    solver: LinearSolver | None = None,
    **options: Any,
) -> Steady:
    """A model that solves a `jax_fem.problem.Problem` for the parameters of its `set_params`.

    The state is jax-fem's `sol_list`: for each variable, an array of shape (nodes, vec). The
    problem is left as it is, and later changes to it do not reach the model.

    Args:
        problem: the jax-fem problem.
        params: typical parameters. With None, `set_params` is not used: call `model(None)`.
        guess: the `sol_list` from which Newton's method starts; by default zeros.
        solver: from `difphys.linalg`. By default it is chosen as for any `Steady`.
        options: `tolerance` and `max_steps`, as for `Steady`.
    """
    _check(problem, params)
    params, shapes = as_floats(params, "The parameters"), _shapes(problem)
    state = as_floats([np.zeros(s) for s in shapes] if guess is None else guess, "The guess")
    if not isinstance(state, list) or [u.shape for u in state] != shapes:
        raise InputError(f"The guess must be a list of arrays with the shapes {shapes}.")
    assembly, pattern = plan_assembly(problem, Frozen(problem, params is not None))
    assembly = eqx.tree_at(lambda a: a.scales, assembly, _row_sizes(state, params, assembly))
    model = Steady(
        residual
        if _assembles_by_itself(problem)
        else Assembled(Partial(residual), Partial(entries), _points(problem)),
        state,
        args=assembly,
        solver=solver,
        sparsity=pattern,
        **options,
    )
    return model.prepare(params)


def _shapes(problem: "Problem") -> list[tuple[int, int]]:
    return [(fe.num_total_nodes, fe.vec) for fe in problem.fes]


def _check(problem: "Problem", params: PyTree) -> None:
    from jax_fem.problem import Problem

    if not isinstance(problem, Problem):
        raise InputError(f"Expected an instance of jax_fem.problem.Problem, not {problem!r}.")
    if params is not None and type(problem).set_params is Problem.set_params:
        raise InputError(
            f"{type(problem).__name__} has no set_params method, so it takes no parameters."
        )
    if hasattr(problem, "P_mat"):
        raise InputError("The bridge does not support multipoint constraints (P_mat).")
    for fe in problem.fes:
        unused = np.setdiff1d(np.arange(fe.num_total_nodes), fe.cells)
        if len(unused):
            raise InputError(f"Node {unused[0]} of the mesh belongs to no cell; remove such nodes.")
    if not jax.config.read("jax_enable_x64"):
        warnings.warn(
            "JAX is in single precision, which jax-fem's own solver would have changed. For double "
            'precision, call jax.config.update("jax_enable_x64", True) before making the problem.',
            stacklevel=3,
        )


def _assembles_by_itself(problem: "Problem") -> bool:
    """Whether the residual may hold terms that the kernels' matrices lack."""
    from jax_fem.problem import Problem

    names = "compute_residual", "compute_residual_vars", "compute_residual_vars_helper"
    return any(
        name in vars(problem) or getattr(type(problem), name) is not getattr(Problem, name)
        for name in names
    )


@kernel
def _row_sizes(state: list[Array], params: PyTree, assembly: Assembly) -> Array:
    """Roughly the size of each variable's rows in the Jacobian."""
    direction = [jnp.sign(probe(u.ravel()) - 1.5).reshape(u.shape) for u in state]
    free = eqx.tree_at(lambda a: a.scales, assembly, 0 * assembly.scales)
    _, change = jax.jvp(lambda u: residual(u, params, free), (state,), (direction,))
    sizes = jnp.stack([jnp.abs(part).mean() for part in change])
    return jnp.where((sizes > 0) & jnp.isfinite(sizes), sizes, 1)


def _points(problem: "Problem") -> Points | None:
    """Those of a single field that may be a displacement."""
    fe, *others = problem.fes
    return None if others or fe.vec != fe.dim or fe.dim == 1 else Points(fe.points)
