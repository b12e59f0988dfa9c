"""Value and gradient of large 3D models with no options, against torch-fem and PyAMG.

Each side runs in a process of its own, with no compilation cache. A first call includes building
the model, but no import; memory is the peak of the whole process.
"""

import importlib.util
import json
import os
import resource
import subprocess
import sys
import time

import numpy as np

from experiments.framework import _large as large

PEERS = {"cube": "torchfem", "stencil": "pyamg"}


def ours(model, way, *sizes):
    import jax

    import difphys as dp

    problem, m = getattr(large, f"{model}_problem")(*sizes)
    evaluate = jax.value_and_grad(problem.objective)

    def iterations():
        return int(dp.Reduced(problem, m).linearization.sensitivity(m)[1])

    about = {"unknowns": dp.tree.size(problem.model.guess), "iterations": iterations}
    return jax.jit(evaluate) if way == "jit" else evaluate, m, about


def measure(model, way, device, *sizes):
    if way == "peer":
        importlib.import_module(PEERS[model])
    else:
        import difphys as dp

        dp.configure(device=device, precision="double")
        dp.Steady, dp.fem  # noqa: B018
    times, began = [], time.perf_counter()
    if way == "peer":
        build = {"cube": large.cube_in_torch_fem, "stencil": large.stencil_in_pyamg}[model]
        evaluate, m, about = *build(*sizes), {}
    else:
        evaluate, m, about = ours(model, way, *sizes)
    while len(times) < (2 if times and times[-1] > 8 else 4):
        value, gradient = map(np.asarray, evaluate(m))
        times.append(time.perf_counter() - began)
        began = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = {"first": times[0], "later": min(times[1:])}
    found["gigabytes"] = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    found |= {"value": float(value), "gradient": float(np.linalg.norm(gradient))}
    if count := about.pop("iterations", None):
        found |= about | ({"iterations": count()} if model == "stokes" else {})
    return found


def run(model, way, *sizes):
    kept = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    job = json.dumps([model, way, options.device, *sizes])
    command = [sys.executable, "-m", "experiments.framework.large_models", "--measure", job]
    found = json.loads(subprocess.run(command, env=kept, check=True, stdout=subprocess.PIPE).stdout)
    print(model, way, *sizes, found, flush=True)
    return found


def compared(model, *sizes):
    found = {
        way: run(model, way, *sizes) for way in (["grad"] if options.quick else ["grad", "jit"])
    }
    if importlib.util.find_spec(PEERS[model]) is None:
        skipped.append('torch-fem, which needs `pip install ".[bench]"`')
        return found
    peer = run(model, "peer", *sizes)
    for own in found.values():
        own["ratios"] = {key: own[key] / peer[key] for key in ("first", "later", "gigabytes")}
        own["difference"] = max(abs(own[key] / peer[key] - 1) for key in ("value", "gradient"))
        print(
            "Ours over the peer's:", own["ratios"], "and the answers differ by", own["difference"]
        )
    return found | {"peer": peer}


PARTS = {
    "cube": lambda: compared("cube", 29),
    "stencil": lambda: compared("stencil", 80),
    "contrast": lambda: compared("stencil", 80, 1e4),
    "cubes": lambda: {n: run("cube", "grad", n) for n in (29, 69)},
    "stencils": lambda: {n: run("stencil", "grad", n) for n in (40, 160)},
    "contrasts": lambda: {n: run("stencil", "grad", n, 1e4) for n in (40, 160)},
    "stokes": lambda: {n: run("stokes", "grad", n) for n in (12, 25)},
}

if __name__ == "__main__" and sys.argv[1:2] == ["--measure"]:
    print(json.dumps(measure(*json.loads(sys.argv[2]))))
elif __name__ == "__main__":
    from experiments._common import arguments, record

    options = arguments(__doc__, lambda p: p.add_argument("--parts", nargs="+", choices=PARTS))
    skipped = []
    if options.quick:
        results = {"stencil": compared("stencil", 30)}
    else:
        results = {name: PARTS[name]() for name in options.parts or PARTS}
    record(options, results, skipped)
