"""The discrete adjoint of the FRAP model, derived by hand.

Step k is `A x_k = M w_k`, with `A = M + shift K` and `x_k = w_k+1 / scale + node_k w_k`. Let g_k
be the misfit's derivative in w_k. Since A and M are symmetric, the multipliers run backwards by

    (A / scale) p_k+1 = -(g_k+1 + (node_k+1 A - M) p_k+2),

and the derivative in a region's tensor is `shift * sum_k integral of grad p_k+1 (x) grad x_k`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from difphys import fem
from difphys.applications.frap._model import Diffusion, later_frames, weak_step
from difphys.core._linearization import Linearization


def gradient(point: Linearization, diffusion: Diffusion) -> tuple[Array, Array]:
    space, (shift, scale, nodes, combination), coefficients = diffusion
    w, params, loss = point.state, point.params, point.problem.loss
    sources = combination.T @ loss.weight(later_frames(w, params, combination) - loss.data)
    # The small map from unknowns to tensors is left to autodiff.
    values, pull_back = jax.vjp(coefficients, params)
    regions = fem.per_region(jnp.eye(len(values), dtype=w.dtype))

    def pair(p: fem.Field, x: fem.Field, region: Array) -> Array:
        product = (p.grad * x.grad).sum() if values.ndim == 1 else jnp.outer(p.grad, x.grad)
        return jnp.multiply.outer(region, product)

    def retreat(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        pulled, total = carry
        p = point.solve_step(k, -(sources[k + 1] + pulled))
        x = w[k + 1] / scale + nodes[k] * w[k]
        total += shift * space.integrate(pair, fem.per_node(p), fem.per_node(x), regions)
        return (weak_step(nodes[k] * p, p, params, diffusion), total), p

    start = jnp.zeros_like(w[0]), jnp.zeros_like(values)
    (pulled, total), later = jax.lax.scan(retreat, start, jnp.arange(len(nodes)), reverse=True)
    return pull_back(total)[0], jnp.vstack([-(sources[0] + pulled), later])
