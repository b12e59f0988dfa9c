"""Problems written for jax-fem, as its users would."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments._common import needs_extra

with needs_extra("jax-fem"):
    import difphys.jaxfem  # noqa: F401

    # isort: split
    from jax_fem.generate_mesh import Mesh, box_mesh
    from jax_fem.problem import Problem

POISSON_RATIO = 0.3


def lame(young):
    shear = young / (2 * (1 + POISSON_RATIO))
    return 2 * shear * POISSON_RATIO / (1 - 2 * POISSON_RATIO), shear


class Solid(Problem):
    """Its parameter is the logarithm of Young's modulus in each cell."""

    def set_params(self, logarithm):
        self.internal_vars = [jnp.repeat(jnp.exp(logarithm)[:, None], self.fes[0].num_quads, 1)]


class Cantilever(Solid):
    def get_tensor_map(self):
        def stress(gradient, young):
            first, shear = lame(young)
            return first * jnp.trace(gradient) * jnp.eye(3) + shear * (gradient + gradient.T)

        return stress

    def get_surface_maps(self):
        return [lambda u, x: jnp.array([0.0, 0.0, 1.0])]


class NeoHookean(Solid):
    def get_tensor_map(self):
        def energy(gradient, young):
            first, shear = lame(young)
            f = jnp.eye(self.dim) + gradient
            volume = jnp.log(jnp.linalg.det(f))
            return shear * ((jnp.sum(f**2) - self.dim) / 2 - volume) + first / 2 * volume**2

        return jax.grad(energy)


def at_x(value):
    return lambda point: jnp.isclose(point[0], value)


def cantilever(cells, size):
    """A box of hexahedra, clamped at one end and sheared at the other."""
    box = box_mesh(*cells, *size)
    clamp = [[at_x(0.0)] * 3, [0, 1, 2], [lambda point: 0.0] * 3]
    mesh = Mesh(np.asarray(box.points), box.cells_dict["hexahedron"])
    return Cantilever(mesh, 3, 3, "HEX8", dirichlet_bc_info=clamp, location_fns=[at_x(size[0])])
