"""The optimum and the pointwise variances of `laplace_elliptic`'s problem, beside hIPPYlib 3.2.

Both sides have one mesh, quadrature rule, set of data, prior and tolerance on the gradient, and are
timed from the mesh to the variances. Ours runs in a new process, first with nothing compiled. The
peer's forms are compiled beforehand, and it is told the rank and the prior's scaling.

hIPPYlib needs the old FEniCS. On Debian, install `python3-dolfin`, `libopenblas0-pthread` and
`python3-venv`; make an environment with `/usr/bin/python3 -m venv --system-site-packages`; install
`hippylib==3.2.0` in it with `pip install --no-deps`; and pass its interpreter as `--peer`.
"""

import multiprocessing
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

from difphys import GaussNewton, LeastSquares, Matern, Problem, Steady, fem, laplace, minimize
from experiments._common import arguments, record
from experiments.framework.laplace_elliptic import NOISE, SITES, form, measurements

LENGTH, TOLERANCE = 0.5, 1e-6
SHIFT = 8 / LENGTH**2
PHASES = "set-up", "optimum", "eigenvalues", "variances"
# Cells along a side, the state's order, later runs, and the peer's solvers.
CASES = {
    "small": (64, 1, 3, ["default", "umfpack", "petsc"]),
    "large": (256, 2, 0, ["default", "umfpack"]),
}


def residual(u, m, args):
    space, walls, nodal, heights = args
    return walls.residual(lambda u: space.residual(form, u, fem.per_node(m, nodal)), u, heights)


def observe(u, m, probe):
    return probe(u)


def fit(mesh, order, data):
    times = [time.perf_counter()]
    space, nodal = fem.Space(mesh, order=order), fem.Space(mesh) if order > 1 else None
    args = space, fem.Dirichlet(space, ["bottom", "top"]), nodal, np.asarray(space.points)[:, 1]
    loss = LeastSquares(observe, data, NOISE, args=fem.Probe(space, SITES))
    prior = Matern(mesh, 1.0, LENGTH)
    problem = Problem(Steady(residual, space.zeros(), args=args), loss, prior)
    times.append(time.perf_counter())
    result = minimize(problem, np.zeros(mesh.num_nodes), GaussNewton(tolerance=TOLERANCE))
    times.append(time.perf_counter())
    posterior = laplace(problem, result.params, dense=False)
    times.append(time.perf_counter())
    variance = np.asarray(posterior.std) ** 2
    times.append(time.perf_counter())
    return prior, {
        "seconds": np.diff(times),
        "converged": result.converged,
        "newton_steps": len(result.history) - 1,
        "cg_iterations": sum(entry["krylov_iterations"] for entry in result.history),
        "rank": posterior.rank,
        "optimum": np.asarray(result.params),
        "variance": variance,
    }


def ours(n, order, repeats, data):
    """The first run, the fastest later one, and the problem as the peer needs it."""
    jax.config.update("jax_enable_x64", True)
    mesh = fem.rectangle(n, n)
    prior, first = fit(mesh, order, data)
    later = [fit(mesh, order, data)[1] for _ in range(repeats)]
    # The field is `scale * (K + SHIFT M)^-1 sqrt(M) z`, and that inverse takes `SHIFT M 1` to 1.
    scale = SHIFT * prior.root(first["optimum"], np.sqrt(fem.Space(mesh).lumped_mass()))
    given = {"points": mesh.points, "cells": mesh.cells["triangle"], "order": order}
    given |= {"sites": SITES, "data": data, "noise": NOISE, "tolerance": TOLERANCE}
    given |= {
        "shift": SHIFT,
        "scale": np.asarray(scale),
        "rank": first["rank"],
        "repeats": repeats or 1,
    }
    return first, min(later, key=lambda run: run["seconds"].sum(), default=None), given


def why_not(python):
    if python is None:
        return "hIPPYlib, since no Python that has it was given as --peer"
    try:
        subprocess.run([python, "-c", "import dolfin, hippylib"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return f"hIPPYlib, which {python} cannot import"
    return None


def theirs(python, given, solver, folder):
    files = folder / "problem.npz", folder / f"hippylib_{len(given['points'])}_{solver}.npz"
    np.savez(files[0], **given)
    script = Path(__file__).with_name("_hippylib_peer.py")
    subprocess.run([python, script, *files, solver], check=True, stdout=subprocess.DEVNULL)
    return dict(np.load(files[1]))


def summary(run):
    counts = {key: int(run[key]) for key in ("newton_steps", "cg_iterations")}
    times = {"seconds": run["seconds"].sum(), **dict(zip(PHASES, run["seconds"], strict=True))}
    return times | counts | {"converged": bool(run["converged"])}


def compared(runs, peer):
    """The peer's own variances rest on a truncated estimate of the prior's, which is 1."""
    first, seconds = runs["first"], peer["seconds"].sum()
    return summary(peer) | {
        **{f"{name}_ratio": run["seconds"].sum() / seconds for name, run in runs.items()},
        "prior_variance_error": abs(peer["prior_variance"] - 1).max(),
        "optimum_difference": abs(peer["optimum"] - first["optimum"]).max(),
        "variance_difference": abs(peer["variance"] / first["variance"] - 1).max(),
        "with_exact_prior_variance": abs((1 - peer["reduction"]) / first["variance"] - 1).max(),
    }


def main():
    def flags(parser):
        parser.add_argument("--peer", metavar="PYTHON", help="an interpreter that has hIPPYlib")
        parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
        parser.add_argument("--solvers", nargs="+", choices=CASES["small"][-1], help="the peer's")

    options = arguments(__doc__, flags)
    data, absent, results = measurements(options.quick), why_not(options.peer), {}
    cases = {"quick": (12, 1, 1, ["petsc"])} if options.quick else CASES
    for name in cases if options.quick else options.cases:
        *case, solvers = cases[name]
        if options.quick:
            first, later, given = ours(*case, data)
        else:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                first, later, given = process.submit(ours, *case, data).result()
        runs = {"first": first} | ({"later": later} if later else {})
        rows = results[name] = {label: summary(run) for label, run in runs.items()}
        rows["first"] |= {"rank": first["rank"], "mean_variance": first["variance"].mean()}
        for solver in [] if absent else options.solvers or solvers:
            peer = theirs(options.peer, given, solver, options.out)
            rows[f"hippylib_{solver}"] = compared(runs, peer)
        for label, row in rows.items():
            print(name, label, {key: float(f"{value:.3g}") for key, value in row.items()})
    record(options, results, [absent] if absent else [])


if __name__ == "__main__":
    main()
