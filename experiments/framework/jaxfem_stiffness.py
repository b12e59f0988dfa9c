"""The stiffness of a neo-Hookean sheet in jax-fem, with its uncertainty, from how it stretches.

One side is held and the other pulled by a known traction. The data come from a mesh twice as fine.
"""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from experiments._common import arguments, record
from experiments.framework._jaxfem_problems import Mesh, NeoHookean, at_x

NOISE = 1e-3  # of a displacement of up to 0.2


class Sheet(NeoHookean):
    def get_surface_maps(self):
        return [lambda u, x: jnp.array([-0.2, 0.0])]

    def set_params(self, logarithm):
        super().set_params(logarithm.ravel())


def sheet(n):
    """The model, and the true logarithm of the modulus, with the rows along y."""
    mesh = dp.fem.rectangle(n, n, element="quad")
    x, y = mesh.centers.T.reshape(2, n, n)
    truth = 1.2 * np.exp(-((x - 0.6) ** 2 + (y - 0.6) ** 2) / (2 * 0.12**2))
    truth -= 0.7 * np.exp(-((x - 0.35) ** 2 + (y - 0.25) ** 2) / (2 * 0.1**2))
    clamp = [[at_x(0.0)] * 2, [0, 1], [lambda point: 0.0] * 2]
    problem = Sheet(
        Mesh(np.array(mesh.points), np.array(mesh.cells["quad"])),
        2,
        2,
        "QUAD4",
        dirichlet_bc_info=clamp,
        location_fns=[at_x(1.0)],
    )
    return dp.jaxfem.steady(problem, truth), truth


def main():
    options = arguments(__doc__)
    n = 6 if options.quick else 32
    (fine, detailed), (model, truth) = sheet(2 * n), sheet(n)
    clean = fine(detailed)[0].reshape(2 * n + 1, 2 * n + 1, 2)[::2, ::2].reshape(-1, 2)
    data = clean + NOISE * np.random.default_rng(0).standard_normal(clean.shape)
    prior = dp.Matern(dp.grid.Grid((n, n), 1 / n), std=0.5, length=0.4)
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u[0], data, NOISE), prior)
    result = dp.minimize(problem, 0 * truth, dp.GaussNewton(min_decrease=1e-6))
    posterior = dp.laplace(problem, result.params)
    error = np.asarray(result.params) - truth
    results = {
        "converged": result.converged,
        "steps": len(result.history) - 1,
        "relative error": np.linalg.norm(error) / np.linalg.norm(truth),
        "mean standard deviation": np.mean(posterior.std),
        "cells within two standard deviations": np.mean(np.abs(error) < 2 * posterior.std),
    }
    print(results)

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = {"True log modulus": truth, "Estimate": result.params, "Its std": posterior.std}
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        colors = {} if values is posterior.std else {"cmap": "RdBu_r", "vmin": -1.2, "vmax": 1.2}
        figure.colorbar(axes.imshow(values, origin="lower", extent=(0, 1, 0, 1), **colors))
        axes.set_title(title)
    figure.savefig(options.out / "stiffness.png", dpi=110)
    record(options, results)


if __name__ == "__main__":
    main()
