"""A user's mesh and stencil, registration and the tumor model, each on one device or on several.

Run as a program, this is one of several processes that `jax.distributed` joins.
"""

import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import difphys as dp
from experiments.framework import _stencil as stencil
from experiments.framework._large import elasticity


def in_slabs(values, devices, axis=0):
    if devices is None:
        return values
    sharding = NamedSharding(Mesh(devices, "x"), PartitionSpec(*[None] * axis, "x"))
    return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)


def distances(shape):
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) / shape - 0.5, axis=-1)


def image(shape, bend):
    x = np.moveaxis(np.indices(shape), 0, -1) / shape
    x = x + bend * np.sin(6 * np.roll(x, 1, -1))
    inside = 1 - np.tanh(40 * (np.linalg.norm(x - 0.5, axis=-1) - 0.36))
    return dp.grid.Image(inside * (2 + np.sin(22 * x).prod(-1)), np.eye(len(shape) + 1))


def segmentation(shape):
    r = distances(shape) * (1 + 0.2 * np.indices(shape)[0] / shape[0])
    return dp.grid.Image(np.select([r < 0.14, r < 0.27], [1, 2]), np.eye(len(shape) + 1))


def fit_stencil(devices, quick):
    n = 20 if quick else 64
    x, y = np.pi * (np.indices((n, n)) + 1) / (n + 1)
    data, noise = stencil.with_noise((np.sin(x) * np.sin(y)) ** 0.8)
    data, zero = (in_slabs(a, devices) for a in (data, 0 * data))
    loss = dp.LeastSquares(stencil.observe, data, noise)
    prior = dp.Tikhonov(0.02 / noise**2)  # a strong one, so that few products cross the processes
    problem = dp.Problem(dp.Steady(stencil.residual, zero), loss, prior)
    result = dp.minimize(problem, zero, dp.GaussNewton(tolerance=1e-3 if quick else 1e-6))
    assert result.converged
    assert len(result.params.devices()) == len(devices or [None])
    return np.asarray(result.params if devices is None else process_allgather(result.params, True))


def unstructured(n):
    """Delaunay's tetrahedra between the points of a lattice, which are moved at random."""
    lattice = np.indices((n + 1,) * 3).reshape(3, -1).T.astype(float)
    inside = (lattice > 0) & (lattice < n)
    shifts = np.random.default_rng(0).uniform(-0.25, 0.25, lattice.shape)
    return dp.fem.triangulate((lattice + inside * shifts) / n)


def elastic_problem(n, devices):
    """The moduli of four layers, from the displacement of a body under its own weight."""
    mesh = unstructured(n)
    mesh = mesh.with_regions(np.digitize(mesh.centers[:, 0], [0.25, 0.5, 0.75]))
    space = dp.fem.Space(mesh, quadrature=1)
    args = (
        dp.fem.Split(space, devices) if devices else space,
        dp.fem.Dirichlet(space, lambda x: x[0] < 1e-9),
    )

    def form(u, v, modulus):
        return elasticity(u, v, modulus) + v.value[2]

    def residual(u, moduli, args):
        cells, wall = args
        return wall.residual(lambda u: cells.residual(form, u, dp.fem.per_region(moduli)), u)

    model, x = dp.Steady(residual, np.zeros((mesh.num_nodes, 3)), args=args), mesh.points
    data = np.stack([x[:, 0] * (x[:, 2] - 0.5), 0 * x[:, 0], -2 * x[:, 0]], axis=1)
    return dp.Problem(
        model, dp.LeastSquares(stencil.observe, data), dp.Tikhonov(1.0), positive=True
    ), np.ones(4)


def fit_elasticity(devices, quick):
    result = dp.minimize(*elastic_problem(4 if quick else 12, devices))
    assert result.converged
    return np.asarray(result.params)


def fit_registration(devices, quick):
    shape, levels = ((45, 38), 1) if quick else ((57, 62, 51), None)
    pair = image(shape, 0.03), image(shape, 0)
    return dp.registration.register(
        *pair, affine=False, distance="correlation", levels=levels, devices=devices
    ).displacement.vectors


def fit_tumor(devices, quick):
    labels = segmentation((41, 38) if quick else (49, 52, 46))
    return dp.tumor.fit(labels, max_seeds=1, devices=devices).density.data


JOBS = {
    "elasticity": fit_elasticity,
    "stencil": fit_stencil,
    "registration": fit_registration,
    "tumor": fit_tumor,
}

if __name__ == "__main__":
    port, number, quick, precision, out, *names = sys.argv[1:]
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    dp.configure(precision=precision)
    jax.config.update("jax_disable_most_optimizations", quick == "True")
    np.savez(out, **{name: JOBS[name](jax.devices(), quick == "True") for name in names})
