"""Memory and time of derivatives through a long run of reaction and diffusion."""

import json
import math
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import difphys as dp
from experiments._common import arguments, best_seconds, gigabytes, record, seconds


def step(u, rate, k):
    around = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
    return u + 0.2 * (around - 4 * u) + 3e-4 * rate * u * (1 - u)


def posed(n, steps, **memory):
    x, y = 2 * np.pi * np.indices((n, n)) / n
    saved = [steps // 2, steps]
    model = dp.Evolution(step, 0.3 + 0.2 * np.sin(x) * np.cos(y), steps, save=saved, **memory)
    problem = dp.Problem(model, dp.LeastSquares(lambda u, m: u, 0.5))
    return problem, jnp.asarray(1 + 0.5 * np.cos(x + y)), jnp.asarray(np.sin(2 * x))


def calls(problem, m, v):
    gradient = jax.jit(jax.grad(problem.objective))
    product = jax.jit(lambda m, v: jax.jvp(gradient, (m,), (v,))[1])
    return {
        "forward": lambda: problem.model(m),
        "gradient": lambda: gradient(m),
        "Reduced": lambda: dp.Reduced(problem, m).gradient,
        "Hessian product": lambda: product(m, v),
        "Reduced.hessian": lambda: dp.Reduced(problem, m).hessian(v),
    }


def measure(name):
    """The peak is that of the whole process, with Python, JAX and the compiler."""
    chosen = calls(*posed(n, steps))
    first = seconds(chosen[name])
    times = {"first_seconds": first}
    if name in ("gradient", "Reduced"):
        best = best_seconds([chosen[name], chosen["forward"]], 1)
        times |= {"seconds": best[0], "forward_seconds": best[1]}
        times["forward_runs"] = times["seconds"] / times["forward_seconds"]
    return times | {"peak_gb": gigabytes(resource.getrusage(resource.RUSAGE_SELF))}


def measure_alone(name):
    command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--only", name]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


options = arguments(__doc__, lambda parser: parser.add_argument("--only", help="one measurement"))
n, steps, shorter = (8, 100, 100) if options.quick else (256, 10_000, 200)
if options.only:
    print(json.dumps(measure(options.only)))
    sys.exit()

names = (
    ["Reduced"] if options.quick else ["gradient", "Reduced", "Hessian product", "Reduced.hessian"]
)
results = {name: (measure if options.quick else measure_alone)(name) for name in names}
kept, stored = (calls(*posed(n, shorter, memory=states * 8 * n**2)) for states in (130, math.inf))
for name in names:
    ours, theirs = kept[name](), stored[name]()
    results[name]["difference"] = float(abs(ours - theirs).max() / abs(theirs).max())
    print(f"{name}:", results[name])
print("Targets: 1.5 GB, 6 forward runs for a gradient, and a difference of 1e-10.")
record(options, results)
