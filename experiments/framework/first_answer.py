"""The time to a first answer: solve, fit and error bars, against one JAX kernel with SciPy by hand.

Each run is a new process. It builds and fits its model twice, as a notebook cell that is run again.
"""

import json
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import difphys as dp
from difphys import Evolution, Explicit, LeastSquares, Problem, Steady, laplace, minimize
from experiments._common import arguments, record

NOISE = 0.01


def noisy(clean):
    return np.asarray(clean) + NOISE * np.random.default_rng(0).standard_normal(clean.shape)


def ours(model, observe, truth, start):
    data = noisy(observe(np.asarray(model(truth))))
    problem = Problem(model, LeastSquares(lambda u, m: observe(u), data, NOISE), positive=True)
    result = minimize(problem, start)
    assert result.converged
    return result.params, laplace(problem, result.params).std


def by_hand(solve, observe, truth, start):
    """`solve(m)` gives the state, and its derivatives along a last axis."""
    data, last = noisy(observe(solve(truth)[0])), {}

    def misfit(logs):
        u, slopes = solve(np.exp(logs))
        last["jacobian"] = (observe(slopes) * np.exp(logs)).reshape(data.size, -1) / NOISE
        return (observe(u) - data).ravel() / NOISE

    found = optimize.least_squares(misfit, np.log(start), lambda logs: last["jacobian"])
    params = np.exp(found.x)
    return params, params * np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def three_colors(residual, size):
    """One kernel: a tridiagonal residual, its factors, and its derivatives in the parameters."""
    rows = np.arange(size)
    seeds = 1.0 * (rows % 3 == np.arange(3)[:, None])

    @jax.jit
    def kernel(u, m, *rest):
        r, product = jax.linearize(lambda u: residual(u, m, *rest), u)
        return r, jax.vmap(product)(seeds), jax.jacfwd(residual, 1)(u, m, *rest)

    def evaluate(u, m, *rest):
        r, columns, by_params = map(np.asarray, kernel(u, m, *rest))
        bands = [columns[rows % 3, (rows - k) % size] for k in (-1, 0, 1)]
        return r, splu(sparse.dia_array((bands, (-1, 0, 1)), (size, size)).tocsc()), by_params

    return evaluate


def rod(peer):
    """The README's."""
    x, h = np.linspace(0, 1, 401, retstep=True)
    task = lambda u: u[::10], np.array([0.5, 2.0]), np.array([3.0, 0.1])

    def residual(u, m):
        return -m[0] * jnp.diff(jnp.pad(u, 1), 2) / h**2 + m[1] * u**4 - 20 * x[1:-1]

    if not peer:
        return ours(Steady(residual, np.zeros(399)), *task)
    evaluate = three_colors(residual, 399)

    def solve(m):
        u, step = np.zeros(399), np.inf
        while np.max(np.abs(step)) > 1e-10:
            r, factors, by_params = evaluate(u, m)
            u = u - (step := factors.solve(r))
        return u, -factors.solve(by_params)

    return by_hand(solve, *task)


def curve(peer):
    t = np.linspace(0, 4, 200)
    task = lambda u: u, np.array([2.0, 1.3, 0.5]), np.ones(3)

    def function(m):
        return m[0] * jnp.exp(-m[1] * t) + m[2]

    if not peer:
        return ours(Explicit(function), *task)
    both = jax.jit(lambda m: (function(m), jax.jacfwd(function)(m)))
    return by_hand(lambda m: jax.device_get(both(m)), *task)


def dye(peer):
    """The tutorial's."""
    x, h = np.linspace(0, 1, 41, retstep=True)
    initial, dt, steps = np.exp(-200 * (x - 0.5) ** 2), 0.05, 40
    task = lambda u: u[1:, [20, 25, 30]], np.array([0.02, 0.5]), np.array([0.2, 0.05])

    def residual(u, m, before):
        return (u - before) / dt - m[0] * jnp.diff(jnp.pad(u, 1, mode="edge"), 2) / h**2 + m[1] * u

    if not peer:
        model = Evolution.implicit(lambda u, before, m, k: residual(u, m, before), initial, steps)
        return ours(model, *task)
    evaluate = three_colors(residual, 41)

    def solve(m):
        states, slopes = [initial], [np.zeros((41, 2))]
        factors = evaluate(initial, m, initial)[1]
        for _ in range(steps):
            states.append(factors.solve(states[-1] / dt))
            slopes.append(factors.solve(slopes[-1] / dt - evaluate(states[-1], m, states[-2])[2]))
        return np.array(states), np.array(slopes)

    return by_hand(solve, *task)


MODELS = {model.__name__: model for model in (rod, curve, dye)}


def twice(name, peer):
    jax.devices()  # starting the backend belongs to the import
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        answer = np.array(MODELS[name](peer)).tolist()
        seconds.append(time.perf_counter() - began)
    return {"seconds": seconds, "answer": answer}


def in_new_process(name, peer):
    command = [sys.executable, "-m", __spec__.name, name, str(int(peer))]
    cold = {key: value for key, value in os.environ.items() if "COMPILATION_CACHE" not in key}
    done = subprocess.run(command, env=cold, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout)


def compare(name, repeats):
    runs = [[in_new_process(name, peer) for peer in (False, True)] for _ in range(repeats)]
    (first, again), (peer, peer_again) = np.median([[r["seconds"] for r in run] for run in runs], 0)
    mine, theirs = (np.array(run["answer"]) for run in runs[0])
    print(
        f"{name}: {first:.2f} s from cold, {first / peer:.1f} times the peer's {peer:.2f} s; "
        f"again {again:.2f} s, {again / peer:.2f} times that ({peer_again:.2f} s for the peer)"
    )
    seconds = {"first": first, "again": again, "peer": peer, "peer_again": peer_again}
    return {"seconds": seconds, "difference": np.max(np.abs(mine / theirs - 1))}


if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] in MODELS:
        dp.configure(precision="double")
        print(json.dumps(twice(sys.argv[1], sys.argv[2] == "1")))
    else:
        options = arguments(__doc__)
        record(options, {name: compare(name, 1 if options.quick else 5) for name in MODELS})
