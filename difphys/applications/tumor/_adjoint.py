"""The paper's optimality system, discretized after it was derived.

With A the diffusion operator for k = 1, and J the misfit, which adds a jump at each observation:

    adjoint        -l_t  = k A l  + rho (1 - 2 c) l  + J'
    gradient       in k: the integral of l . A c;  in the weights: basis' l(0)
    tangent         c~_t = k A c~ + rho (1 - 2 c) c~ + k~ A c
    its adjoint    -l~_t = k A l~ + rho (1 - 2 c) l~ + J'' c~ + [k~ A l - 2 rho l c~]
    Hessian        in k: the integral of l~ . A c + [l . A c~];  in the weights: basis' l~(0)

Gauss-Newton drops the brackets. All take Strang steps, and integrals the trapezoidal rule, so the
results differ from autodiff's by the square of the time step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from difphys.applications.tumor._basis import GaussianBasis
from difphys.core import Adjoint, Linearization
from difphys.grid import Diffusion

Params = dict[str, Array]


class Growth(NamedTuple):
    """What the equations need of the model. The tumor starts only `inside` the tissue."""

    basis: GaussianBasis
    diffusion: Diffusion
    inside: Array
    growth: Array
    dt: float


def adjoint_equations(setup: Growth) -> Adjoint:
    return Adjoint(_gradient, _gauss_newton, _hessian, exact=False, args=setup)


def _ends(field: Array, jumps: Array | None = None) -> Array:
    """A field at the start and at the end of each step. An adjoint is stored with its `jumps`,
    which belong to the step before."""
    return jnp.stack([(field if jumps is None else field - jumps)[:-1], field[1:]])


def _sweep(
    point: Linearization, setup: Growth, jumps: Array, sources: Array, backward: bool
) -> Array:
    """The solution of a linearized equation at all times. `sources` are as from `_ends`."""
    c, dt, way = point.state, setup.dt, -1 if backward else 1
    spread = point.params["diffusivity"] * dt / 2
    gains, jumps = jnp.exp(setup.growth * dt * (1 - c[1:] - c[:-1]))[::way], jumps[::way]

    def step(x: Array, inputs: tuple) -> tuple[Array, Array]:
        gain, before, after, jump = inputs
        x = setup.diffusion.step(x + dt / 2 * before, spread)
        x = setup.diffusion.step(gain * x, spread) + dt / 2 * after + jump
        return x, x

    later = jax.lax.scan(step, jumps[0], (gains, *sources[::way, ::way], jumps[1:]))[1]
    return jnp.concatenate([jumps[:1], later])[::way]


def _derivative(setup: Growth, adjoint: Array, jumps: Array, flows: Array) -> Params:
    return {
        "weights": setup.basis.transpose(setup.inside * adjoint[0]),
        "diffusivity": setup.dt / 2 * jnp.sum(_ends(adjoint, jumps) * flows),
    }


def _gradient(point: Linearization, setup: Growth) -> tuple:
    slope, bend = point.problem.loss.derivatives(point.state)
    flows = _ends(jax.vmap(setup.diffusion)(point.state))
    adjoint = _sweep(point, setup, slope, jnp.zeros_like(flows), backward=True)
    return _derivative(setup, adjoint, slope, flows), adjoint, (slope, bend, flows)


def _tangent(point: Linearization, setup: Growth, change: Params, flows: Array) -> Array:
    start = jnp.zeros_like(point.state).at[0].set(setup.inside * setup.basis(change["weights"]))
    return _sweep(point, setup, start, change["diffusivity"] * flows, backward=False)


def _gauss_newton(
    point: Linearization, adjoint: Array, shared: tuple, setup: Growth
) -> Callable[[Params], Params]:
    _, bend, flows = shared

    def product(change: Params) -> Params:
        jumps = bend * _tangent(point, setup, change, flows)
        second = _sweep(point, setup, jumps, jnp.zeros_like(flows), backward=True)
        return _derivative(setup, second, jumps, flows)

    return product


def _hessian(
    point: Linearization, adjoint: Array, shared: tuple, setup: Growth
) -> Callable[[Params], Params]:
    slope, bend, flows = shared
    first = _ends(adjoint, slope)
    first_flows = jax.vmap(jax.vmap(setup.diffusion))(first)

    def product(change: Params) -> Params:
        tangent = _tangent(point, setup, change, flows)
        sources = change["diffusivity"] * first_flows - 2 * setup.growth * first * _ends(tangent)
        second = _sweep(point, setup, bend * tangent, sources, backward=True)
        result = _derivative(setup, second, bend * tangent, flows)
        result["diffusivity"] += setup.dt / 2 * jnp.sum(first_flows * _ends(tangent))
        return result

    return product
