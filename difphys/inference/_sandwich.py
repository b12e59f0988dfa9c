"""The covariance of a weighted least-squares fit whose initial state is noisy data too.

Let every datum and every entry of the initial state carry independent noise of one size sigma.
With J the misfit's Jacobian in the parameters, S that in the initial state and W the weight,

    covariance = sigma^2 H^-1 (J' W W J + J' W S S' W J) H^-1,    H = J' W J.

`H^-1` is the dense Laplace posterior, which the bracket corrects for the weights and for the noise
in the initial state. The second term costs one adjoint sweep per parameter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys import tree
from difphys.base import PyTree, kernel
from difphys.core import Linearization, Problem, as_rows, pair, unit_vectors
from difphys.errors import InputError
from difphys.inference._gaussians import Dense

_PROBES = 4
_BATCH = 16
_MAX_RELATIVE_STD = 100.0  # stands in for infinity where the data say nothing


class Sandwich(NamedTuple):
    """The covariance of the parameters' logarithms, and the noise level that it rests on."""

    covariance: np.ndarray
    noise: float


def sandwich(
    problem: Problem,
    state: PyTree,
    params: PyTree,
    total_weight: float,
    noise: float | None,
    least_noise: float,
) -> Sandwich:
    """At the optimum of an `Evolution` with positive parameters and a `LeastSquares` loss.

    `total_weight` is the trace of W. Unless `noise` is given it is estimated from the misfit,
    and taken to be at least `least_noise`.
    """
    if problem.constraints:
        raise InputError("This covariance knows nothing of constraints. Use `laplace`.")
    random = np.random.default_rng(0)
    probes = jax.tree.map(
        lambda u: random.choice([-1, 1], (_PROBES, *u.shape[1:])).astype(u.dtype), state
    )
    parts = _parts(problem.prepare(params), state, params, probes)
    hessian, spread, carried, misfit = (np.asarray(part, float) for part in parts)
    typical = total_weight / tree.size(problem.loss.data)

    def inverse(sigma: float) -> tuple[Dense, np.ndarray]:
        ridge = typical * (sigma / _MAX_RELATIVE_STD) ** 2 * np.eye(len(hessian))
        return Dense.from_precision(hessian + ridge, tree.epsilon(params)), ridge

    if noise is None:
        absorbed = np.sum(inverse(least_noise)[0].covariance * spread)
        freedom = max(total_weight + carried - absorbed, typical)
        noise = max(float(np.sqrt(misfit / freedom)), least_noise)
    bread, ridge = inverse(noise)
    return Sandwich(bread.sandwiched(noise**2 * (spread + typical * ridge)).covariance, noise)


@kernel
def _parts(problem: Problem, state: PyTree, params: PyTree, probes: PyTree) -> tuple[Array, ...]:
    """H, the middle of the sandwich, an estimate of the trace of S' W S, and the misfit."""
    point, loss = Linearization(problem, state, params), problem.loss

    def misfit(u: PyTree, m: PyTree) -> PyTree:
        return loss.residual(problem.model.visible(u), m)

    r, pull_back = jax.vjp(misfit, state, params)

    def respond(change: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        dm, initial = change
        rhs = jax.tree.map(lambda u, u0: jnp.zeros_like(u).at[0].set(u0), state, initial)
        du = problem.model.tangent(point._point, rhs, dm, None)[0]
        response = jax.jvp(misfit, (state, params), (du, dm))[1]
        return response, loss.weight(response)

    def back_to_start(weighted: PyTree) -> PyTree:
        return tree.index(point.solve(pull_back(weighted)[0], transpose=True), 0)

    # One batch of sweeps serves the parameters and the probes, so the sweep is compiled once.
    count = tree.size(params)
    logarithmic = tree.multiply(unit_vectors(params), params)
    changes = _pad(logarithmic, 0, _PROBES), _pad(probes, count, 0)
    responses, weighted = _in_batches(respond, changes, count + _PROBES)
    through_start = as_rows(_in_batches(back_to_start, tree.index(weighted, np.s_[:count]), count))
    responses, weighted = as_rows(responses), as_rows(weighted)
    hessian = pair(responses[:count], weighted[:count])
    spread = pair(*[(weighted[:count], through_start)] * 2)
    carried = jnp.sum(responses[count:] * weighted[count:]) / _PROBES
    return hessian, spread, carried, tree.dot(r, loss.weight(r))


def _pad(stack: PyTree, before: int, after: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.pad(x, [(before, after)] + [(0, 0)] * (x.ndim - 1)), stack)


def _in_batches(function: PyTree, stack: PyTree, count: int) -> PyTree:
    return jax.lax.map(function, stack, batch_size=count if count <= _BATCH else None)
