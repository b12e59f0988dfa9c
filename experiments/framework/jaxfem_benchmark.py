"""Value and gradient of 3D elasticity: the bridge against jax-fem's `ad_wrapper`.

Both take the same jax-fem problem, with a modulus in each cell. The peer needs petsc4py, as from
conda-forge. Each of its solvers is given a tolerance at which its Newton's method needs a single
step, which saves it an assembly. Ours has its default, which is tighter.
"""

import importlib.util
import logging
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import difphys as dp
from experiments._common import arguments, record, seconds
from experiments.framework._jaxfem_problems import cantilever


def petsc(method, preconditioner):
    return {"petsc_solver": {"ksp_type": method, "pc_type": preconditioner}}


# For the forward and the adjoint solve. The latter's Dirichlet columns keep CG from converging.
PEERS = {
    "gamg": (petsc("gmres", "gamg"),) * 2,
    "hypre": (petsc("gmres", "hypre"),) * 2,
    "ilu": (petsc("bcgsl", "ilu"),) * 2,
    "icc": (petsc("cg", "icc"), petsc("bcgs", "ilu")),
    "jax": ({"jax_solver": {}},) * 2,
    "mumps": (petsc("tfqmr", "lu"),) * 2,
}


def flags(parser):
    parser.add_argument("--cells", type=int, default=32, help="along each side of the cube")
    parser.add_argument("--peers", nargs="*", default=["icc", "ilu", "jax"], choices=PEERS)
    parser.add_argument("--log", default="WARNING", help="DEBUG shows the steps of jax-fem")


def objective(logarithm, solve):
    return jnp.mean(solve(logarithm)[0] ** 2)


def measure(function, repeats):
    began = time.perf_counter()
    value, gradient = jax.block_until_ready(function())
    first = time.perf_counter() - began
    best = min(seconds(function) for _ in range(repeats))
    return {"first call (s)": first, "seconds": best, "value": float(value)}, np.asarray(gradient)


def main():
    options = arguments(__doc__, flags)
    n = 2 if options.quick else options.cells
    problem = cantilever((n, n, n), (1.0, 1.0, 1.0))
    logarithm = jnp.asarray(np.log(100) + 0.3 * np.random.default_rng(0).standard_normal(n**3))
    began = time.perf_counter()
    model = dp.jaxfem.steady(problem, logarithm)
    results = {"unknowns": model.guess[0].size, "analysis (s)": time.perf_counter() - began}
    ours = eqx.filter_jit(jax.value_and_grad(objective))
    results["difphys"], gradient = measure(lambda: ours(logarithm, model), 3)
    print(results)

    skipped = []
    if options.peers and importlib.util.find_spec("petsc4py") is None:
        options.peers, skipped = [], ["jax-fem's own solvers, which need petsc4py"]
    if options.peers:
        from jax_fem.solver import ad_wrapper
        from petsc4py import PETSc

        logging.getLogger("jax_fem").setLevel(options.log)
        PETSc.Options().setValue("ksp_rtol", 1e-10)
        PETSc.Options().setValue("ksp_max_it", 1000)
    for name in options.peers:
        solve = ad_wrapper(problem, *PEERS[name])
        try:
            found, theirs = measure(lambda f=solve: jax.value_and_grad(objective)(logarithm, f), 1)
        except (AssertionError, PETSc.Error) as error:
            found = {"failed": str(error)[:100]}
        else:
            found["gradients differ by"] = np.linalg.norm(theirs - gradient) / np.linalg.norm(
                theirs
            )
            found["ratio"] = found["seconds"] / results["difphys"]["seconds"]
        results[name] = found
        print(name, found)
    record(options, results, skipped)


if __name__ == "__main__":
    main()
