"""The discrete adjoint of the steady model, derived by hand.

The state solves `A u = production q` with `A = diffusivity K + M`, and the image is
`I = background + binding P (u / (1 + u))`, where P takes the means over pixels. With
`r = log(I / data)` in the N pixels that are used, the loss is `|r|^2 / (2 noise^2) + N log(noise)`
and a constant, and its derivative in I is `s = r / (noise^2 I)`. Since A is symmetric,

    A p = -binding P's / (1 + u)^2

is solved with the factors of the forward problem, and the derivatives are `p . K u` in the
diffusivity, `-p . q` in the production, `P's . u / (1 + u)` in the binding, the sum of s in the
background, and `(N - |r|^2 / noise^2) / noise` in the noise.
"""

import jax.numpy as jnp
from jax import Array

from difphys import tree
from difphys.applications.chemokine._tissue import Tissue
from difphys.core import Linearization


def gradient(point: Linearization, tissue: Tissue) -> tuple[dict[str, Array], Array]:
    u, m, loss = point.state, point.params, point.problem.loss
    image = jnp.where(loss.mask, loss.observe(u, m), 1)
    r = jnp.log(image / loss.data)  # the data are 1 where they are not used
    s = r / (m["noise"] ** 2 * image)
    at_nodes = tissue._spread(s)
    p = point.solve(-m["binding"] * at_nodes / (1 + u) ** 2)
    return tree.zeros_like(m) | {
        "diffusivity": jnp.sum(p * (tissue.stiffness @ u)),
        "production": -jnp.sum(p * tissue.load),
        "binding": jnp.sum(at_nodes * u / (1 + u)),
        "background": s.sum(),
        "noise": jnp.sum(loss.mask - (r / m["noise"]) ** 2) / m["noise"],
    }, p
