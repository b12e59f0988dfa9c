"""A user's stencil, registration and the tumor model, each on one device or split over several.

Run as a program, this is one of several processes that `jax.distributed` joins.
"""

import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import difphys as dp
from experiments.framework import _stencil as stencil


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


def fit_registration(devices, quick):
    shape, levels = ((45, 38), 1) if quick else ((57, 62, 51), None)
    pair = image(shape, 0.03), image(shape, 0)
    return dp.registration.register(
        *pair, affine=False, distance="correlation", levels=levels, devices=devices
    ).displacement.vectors


def fit_tumor(devices, quick):
    labels = segmentation((41, 38) if quick else (49, 52, 46))
    return dp.tumor.fit(labels, max_seeds=1, devices=devices).density.data


JOBS = {"stencil": fit_stencil, "registration": fit_registration, "tumor": fit_tumor}

if __name__ == "__main__":
    port, number, quick, precision, out = sys.argv[1:]
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    dp.configure(precision=precision)
    jax.config.update("jax_disable_most_optimizations", quick == "True")
    np.savez(out, **{name: job(jax.devices(), quick == "True") for name, job in JOBS.items()})
