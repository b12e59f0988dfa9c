"""The discrete adjoint of the FRAP model, derived by hand.

Step k is `A x_k = M w_k`, with `A = M + shift K` and `x_k = w_k+1 / scale + node_k w_k`. Let g_k
be the misfit's derivative in w_k. Since A and M are symmetric, the multipliers run backwards by

    (A / scale) p_k+1 = -(g_k+1 + (node_k+1 A - M) p_k+2),

and the derivative in the weight of K_j is `shift * sum_k p_k+1 . K_j x_k`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from difphys.applications.frap._model import Diffusion, later_frames
from difphys.core import Linearization


def gradient(point: Linearization, diffusion: Diffusion) -> tuple[Array, Array]:
    mass, parts, weights, (shift, scale, nodes, combination) = diffusion
    w, params = point.state, point.params
    misfit = later_frames(w, params, combination) - point.problem.loss.data
    sources = jnp.matmul(combination.T, (mass @ misfit.T).T, precision="highest")
    matrix = diffusion.step_matrix(params)

    def retreat(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        pulled, products = carry
        p = point.solve_step(k, -(sources[k + 1] + pulled))
        x = w[k + 1] / scale + nodes[k] * w[k]
        products += p[mass.pattern.rows] * x[mass.pattern.columns]
        return (nodes[k] * (matrix @ p) - mass @ p, products), p

    start, steps = (jnp.zeros_like(w[0]), jnp.zeros_like(mass.values)), jnp.arange(len(nodes))
    (pulled, products), later = jax.lax.scan(retreat, start, steps, reverse=True)
    # The small map from the unknowns to the weights is left to autodiff.
    (by_params,) = jax.vjp(weights, params)[1](
        shift * jnp.matmul(parts, products, precision="highest")
    )
    return by_params, jnp.vstack([-(sources[0] + pulled), later])
