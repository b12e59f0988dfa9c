"""Whether the acceptance of the samplers for fields falls as the mesh is refined.

The problem is that of `laplace_elliptic.py`, with 50 of its values. The steps are the same on every
mesh and there is no warm-up, since a step that is tuned would hold the acceptance whatever happens.
"""

import time
import warnings

import jax
import numpy as np

import difphys as dp
from difphys import fem
from experiments._common import arguments, record
from experiments.framework.laplace_elliptic import ERRORS, NOISE, SITES, model_on, truth

COUNT, NOISIER = 50, 2
STEPS_AND_DRAWS = {"hamiltonian": (0.25, 200), "pcn": (0.4, 48)}


def run(n, data, methods, count):
    mesh = fem.rectangle(n, n)
    probe = fem.Probe(mesh, SITES[:COUNT])
    loss = dp.LeastSquares(lambda u, m, probe: probe(u), data, NOISIER * NOISE, args=probe)
    problem = dp.Problem(model_on(mesh), loss, dp.Matern(mesh, std=1.0, length=0.5))
    params, row = dp.minimize(problem, np.zeros(mesh.num_nodes)).params, {}
    for method in methods:
        step, draws = STEPS_AND_DRAWS[method]
        options = {"method": method, "step_size": step, "num_warmup": 0, "max_thinning": 1}
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=dp.ConvergenceWarning):
            chain = dp.sample(problem, params, jax.random.key(0), count or draws, **options)
        row[method] = {
            "acceptance": chain.acceptance,
            "median_effective_share": np.median(chain.ess) / chain.log_density.size,
            "seconds": time.perf_counter() - began,
        }
    print(n, row, flush=True)
    return row


def flags(parser):
    parser.add_argument("--sizes", type=int, nargs="+")
    parser.add_argument("--methods", nargs="+", choices=STEPS_AND_DRAWS, default=[*STEPS_AND_DRAWS])
    parser.add_argument("--draws", type=int, help="of each sampler, in place of its own number")


def main():
    options = arguments(__doc__, flags)
    other = fem.rectangle(12, 12) if options.quick else fem.rectangle(150, 150, element="quad")
    exact = fem.Probe(other, SITES[:COUNT])(model_on(other)(truth(other)))
    data = exact + NOISIER * ERRORS[:COUNT]
    sizes = options.sizes or ([12] if options.quick else [32, 64, 128])
    count = 80 if options.quick else options.draws
    methods = options.methods[: 1 if options.quick else None]
    record(options, {n: run(n, data, methods, count) for n in sizes})


if __name__ == "__main__":
    main()
