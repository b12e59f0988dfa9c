"""From a square to the disc: for the greatest torsional rigidity, and for the least first
eigenvalue, on three meshes. Each halves the cells of the one before."""

import time

import numpy as np
from scipy.special import jn_zeros

import difphys as dp
from difphys import design, fem
from experiments._common import arguments, record

AREA = 2.0
DISC = {"torsion": AREA**2 / (8 * np.pi), "eigenvalue": np.pi * jn_zeros(0, 1)[0] ** 2 / AREA}


def laplace(u, v):
    return u.grad @ v.grad


def torsion(space, shape):
    """The integral of u, where `-div grad u = 1`."""
    rim = fem.Dirichlet(space)

    def residual(u, m):
        moved = space.moved(shape(m))
        return rim.residual(lambda u: moved.residual(lambda u, v: laplace(u, v) - v.value, u), u)

    def loss(u, m):
        return -space.moved(shape(m)).integrate(lambda u: u.value, fem.per_node(u))

    return dp.Steady(residual, space.zeros()), loss


def eigenvalue(space, shape):
    forms, rim = (laplace, lambda u, v: u.value * v.value), fem.Dirichlet(space)
    return fem.modes(space, *forms, 1, dirichlet=rim, displacement=shape), lambda u, m: u.values[0]


def optimize(pose, cells, element):
    began, mesh = time.perf_counter(), fem.rectangle(cells, cells, [AREA**0.5] * 2, element)
    shape = design.Shape(mesh)
    constraints = [shape.keep_volume(), shape.keep_centroid(), shape.keep_cells()]
    parts = pose(fem.Space(mesh, order=2), shape)
    problem = dp.Problem(*parts, constraints=constraints, inner_product=shape.inner_product)
    result = dp.minimize(problem, shape.zeros())
    row = {
        "error": abs(result.objective) / DISC[pose.__name__] - 1,
        "converged": result.converged,
        "steps": len(result.history) - 1,
        "solves": sum(entry["forward_solves"] for entry in result.history),
        "least_jacobian": float(shape.jacobians(result.params).min()),
        "seconds": time.perf_counter() - began,
    }
    print(pose.__name__, cells, row, flush=True)
    return row


def flags(parser):
    parser.add_argument("--element", choices=["triangle", "quad"], default="triangle")


if __name__ == "__main__":
    options = arguments(__doc__, flags)
    poses, sizes = ([torsion], [8]) if options.quick else ([torsion, eigenvalue], [8, 16, 32])
    results = {f.__name__: {n: optimize(f, n, options.element) for n in sizes} for f in poses}
    record(options, results)
