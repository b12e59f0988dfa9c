"""A user's nonlinear stencil with a coefficient per cell, against Optimistix, Lineax and Optax."""

import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optax
import optimistix as optx

import difphys as dp
from experiments._common import arguments, best_seconds, record, seconds
from experiments.framework import _stencil as stencil

SAME = 1e-3  # both are timed until they are this near to the least objective


def posed(n, precision_as):
    """With the noise at which all cells together say as much as `precision_as`^2 cells at 1 %."""
    guess = np.zeros((n, n))
    clean = dp.Steady(stencil.residual, guess)(stencil.truth(n))
    return stencil.problem(*stencil.with_noise(clean, 0.01 * n / precision_as), guess), guess


def fit(n, precision_as=None):
    """The first fit compiles. Of the next two, the quicker counts."""
    problem, start = posed(n, precision_as or n)
    first = seconds(lambda: dp.minimize(problem, start).params)
    fits = [dp.minimize(problem, start) for _ in range(2)]
    result, truth = min(fits, key=lambda fit: fit.history[-1]["seconds"]), stencil.truth(n)
    near = next(e for e in result.history if e["objective"] <= result.objective * (1 + SAME))
    found = {
        "first_seconds": first,
        "seconds": result.history[-1]["seconds"],
        "seconds_to_same": near["seconds"],
        "converged": result.converged,
        "steps": len(result.history) - 1,
        "cg_iterations": sum(entry["krylov_iterations"] for entry in result.history),
        "objective": result.objective,
        "error": float(np.linalg.norm(result.params - truth) / np.linalg.norm(truth)),
    }
    return problem, result, found


def costs(problem, m):
    reduced = dp.Reduced(problem, m)
    forward, gradient, product = best_seconds(
        [
            lambda: problem.model(m),
            lambda: dp.Reduced(problem, m).gradient,
            lambda: reduced.gauss_newton(m),
        ],
        1 if options.quick else 3,
    )
    return {
        "forward_seconds": forward,
        "gradient": gradient / forward,
        "product": product / forward,
    }


def from_cold(n):
    """A new process with no compilation cache, from its start to the end of the fit."""
    data, noise = (np.asarray(x) for x in (problems[n].loss.data, problems[n].loss.noise))
    np.save(options.out / "data.npy", data)
    program = (
        "import sys, numpy as np, difphys as dp\n"
        f"dp.configure(device={options.device!r}, precision={options.precision!r})\n"
        "from experiments.framework import _stencil\n"
        f"data = np.load(sys.argv[1]); problem = _stencil.problem(data, {noise}, 0 * data)\n"
        "sys.exit(not dp.minimize(problem, 0 * data).converged)"
    )
    kept = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", program, (options.out / "data.npy").resolve()]
    began = time.perf_counter()
    subprocess.run(command, env=kept, check=True)
    return time.perf_counter() - began


def peer_objective(problem, linear):
    newton = optx.Newton(rtol=1e-8, atol=1e-8, linear_solver=linear)
    adjoint = optx.ImplicitAdjoint(linear_solver=linear)

    def objective(m):
        guess = jnp.zeros_like(m)
        root = optx.root_find(stencil.residual, newton, guess, m, adjoint=adjoint, throw=False)
        return problem.loss(root.value, m) + stencil.roughness(m)

    return objective


def quickest_solver(problem):
    """Whichever of Lineax's solvers gives a right gradient soonest."""
    solvers = {"BiCGStab": lx.BiCGStab(1e-9, 1e-9)}
    if not options.quick:
        solvers |= {"GMRES": lx.GMRES(1e-9, 1e-9, restart=50), "LU": lx.LU()}
    m = jnp.zeros_like(problem.loss.data)
    wanted, times = dp.Reduced(problem, m).gradient, {}
    for name, solver in solvers.items():
        gradient = jax.jit(jax.grad(peer_objective(problem, solver)))
        try:
            error = np.linalg.norm(gradient(m) - wanted) / np.linalg.norm(wanted)
        except RuntimeError:  # its adjoint solve broke down
            continue
        if error < 1e-4:
            times[name] = seconds(lambda gradient=gradient: gradient(m))
    print("The peer's seconds for a gradient on the smallest grid:", times)
    return solvers[min(times, key=times.get)]


def peer(problem, linear, target, limit):
    m, objective = jnp.zeros_like(problem.loss.data), peer_objective(problem, linear)
    optimizer, evaluate = optax.lbfgs(memory_size=30), optax.value_and_grad_from_state(objective)

    def step(m, state):
        value, gradient = evaluate(m, state=state)
        updates, state = optimizer.update(
            gradient, state, m, value=value, grad=gradient, value_fn=objective
        )
        return optax.apply_updates(m, updates), state

    state = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), optimizer.init(m))
    began = time.perf_counter()
    step = jax.jit(step).lower(m, state).compile()
    compiled, steps, value, failed = time.perf_counter(), 0, np.inf, False
    while value > target * (1 + SAME) and time.perf_counter() < compiled + limit:
        try:
            m, state = jax.block_until_ready(step(m, state))
        except RuntimeError:  # its linear solver broke down
            failed = True
            break
        steps, value = steps + 1, float(optax.tree.get(state, "value"))
    return {
        "linear_solver": type(linear).__name__,
        "compile_seconds": compiled - began,
        "seconds": time.perf_counter() - compiled,
        "steps": steps,
        "objective": value,
        "failed": failed,
        "finished": value <= target * (1 + SAME),
    }


def flags(parser):
    parser.add_argument(
        "--limit", type=float, default=240, help="seconds for each of the peer's fits"
    )
    parser.add_argument("--peer-sizes", type=int, nargs="*", default=[48, 128, 256], metavar="N")


options = arguments(__doc__, flags)
small, large = (8, 8) if options.quick else (81, 256)
peer_sizes = [8] if options.quick else options.peer_sizes
problems, results = {}, {"fits": {}, "peer": {}}
for n in sorted({small, large, *peer_sizes}):
    problems[n], result, results["fits"][n] = fit(n)
    print(f"{n}^2:", results["fits"][n])
    if n == large:
        results["costs"] = costs(problems[n], result.params)
        print("In forward solves (targets: 1.5 and 0.3):", results["costs"])

fits = results["fits"]
if not options.quick:
    results["growth"] = {
        "with compiling": fits[large]["first_seconds"] / fits[small]["first_seconds"],
        "with as much more data": fits[large]["seconds"] / fits[small]["seconds"],
        "with equally precise data": fits[large]["seconds"] / fit(small, large)[2]["seconds"],
    }
    print("Ten times the cells (target: 25):", results["growth"])
    results["cold_seconds"] = from_cold(large)
    print(f"From cold: {results['cold_seconds']:.0f} s (target: 120)")
linear = quickest_solver(problems[min(problems)])
for n in peer_sizes:
    theirs = results["peer"][n] = peer(problems[n], linear, fits[n]["objective"], options.limit)
    ours = fits[n]
    theirs["ratio"] = theirs["seconds"] / ours["seconds_to_same"]
    theirs["ratio_with_compiling"] = (theirs["seconds"] + theirs["compile_seconds"]) / (
        ours["first_seconds"] - ours["seconds"] + ours["seconds_to_same"]
    )
    print(f"The peer at {n}^2 (target: 10):", theirs)
record(options, results)
