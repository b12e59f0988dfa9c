"""The steady gradient of CCL21 around lymphatic vessels, and its image.

The parameters are a dictionary. With u the free chemokine over its dissociation constant,

    -diffusivity lap u + u = production Q,    intensity = background + binding u / (1 + u).
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from difphys.applications.chemokine import _adjoint
from difphys.applications.chemokine._tissue import Tissue
from difphys.applications.derivatives import Derivatives, by_hand
from difphys.base import AnyArray, PyTree, Scalar
from difphys.core import Adjoint, LogNormalLikelihood, Problem, Steady
from difphys.linalg import SparseLU

Params = Mapping[str, Scalar]
Species = dict[str, Array]

NAMES = ("diffusivity", "production", "binding", "background", "noise")


def balance(u: Array, m: Params, tissue: Tissue, stimulus: Scalar = 1) -> Array:
    supply = stimulus * m["production"] * tissue.load
    return m["diffusivity"] * (tissue.stiffness @ u) + tissue.mass * u - supply


def steady(tissue: Tissue) -> Steady:
    """The free chemokine u at the nodes."""
    # It is fitted from many starts, for which compiling the factorization pays.
    guess, solver = jnp.zeros_like(tissue.mass), SparseLU()
    return Steady(balance, guess, args=tissue, mass=tissue.mass, solver=solver)


def intensity(state: Array | Species, m: Params, tissue: Tissue) -> Array:
    """The image without noise, of a steady state or of the three species at one time."""
    if isinstance(state, dict):
        return m["background"] + tissue.pixel_means(state["complex"])
    return m["background"] + m["binding"] * tissue.pixel_means(state / (1 + state))


def _noise(m: Params) -> Array:
    return m["noise"]


def problem(
    tissue: Tissue,
    image: ArrayLike,
    mask: AnyArray = None,
    bounds: PyTree = None,
    *,
    derivatives: Derivatives = "autodiff",
) -> Problem:
    """Maximum likelihood for the five parameters, from the pixels that `mask` marks.

    `derivatives` is "autodiff", or "adjoint" for the gradient that is derived by hand.
    """
    loss = LogNormalLikelihood(intensity, np.asarray(image), _noise, mask=mask, args=tissue)
    adjoint = Adjoint(_adjoint.gradient, args=tissue) if by_hand(derivatives) else None
    return Problem(steady(tissue), loss, bounds=bounds, positive=True, adjoint=adjoint)
