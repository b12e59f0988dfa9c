"""Checks every method and command on this machine's accelerator against its CPU, and times four
jobs on both. It needs no data. Run it as `python experiments/accelerator.py`.

Without an accelerator, the CPU stands in for one, with calls to the host turned off.
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))
# Several processes share the card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax  # noqa: E402
import numpy as np  # noqa: E402

from experiments._common import arguments, record  # noqa: E402
from experiments.framework import _accelerator_jobs as jobs  # noqa: E402

# Methods end at one optimum. A command's own tolerance is looser, and some run in single precision.
ALLOWED = {"method": 1e-4, "command": 1e-2, "timed": 1e-3}


def run(side, kind, name):
    settings = {"PYTHONPATH": str(ROOT), "DIFPHYS_CACHE_DIR": str(options.out.resolve() / "cache")}
    if side == "cpu" or platform == "cpu":
        settings["JAX_PLATFORMS"] = "cpu"
    if side == "accelerator":
        settings["DIFPHYS_HOST_CALLBACKS"] = "0"
    job = json.dumps([kind, name, options.quick, options.precision])
    done = subprocess.run(
        [sys.executable, "-m", jobs.__name__, job],
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        text=True,
    )
    return (
        json.loads(done.stdout.splitlines()[-1]) if done.returncode == 0 else {"answer": [np.nan]}
    )


def verdict(kind, name, ours, theirs):
    mine, wanted = np.array(ours["answer"], float), np.array(theirs["answer"], float)
    difference = float(np.linalg.norm(mine - wanted) / np.linalg.norm(wanted))
    allowed = max(ALLOWED[kind], 1e-2 * (options.precision == "single"))
    print(f"{name}: off the CPU's answer by {difference:.1e}", flush=True)
    return {"difference": difference, "agrees": difference <= allowed}


def checks():
    """All methods are held to the CPU's Gauss-Newton."""
    commands = jobs.QUICK_COMMANDS if options.quick else jobs.COMMANDS
    with ThreadPoolExecutor(max(os.cpu_count() // 2, 2)) as pool:
        ran = {
            (side, name): pool.submit(run, side, "command", name)
            for name in commands
            for side in ("cpu", "accelerator")
        }
        optimum = pool.submit(run, "cpu", "method", ["GaussNewton"])
        groups = [list(jobs.METHODS)] if options.quick else [[name] for name in jobs.METHODS]
        methods = [pool.submit(run, "accelerator", "method", group) for group in groups]
    found = {
        name: verdict("command", name, ran["accelerator", name].result(), ran["cpu", name].result())
        for name in commands
    }
    for group, future in zip(groups, methods, strict=True):
        for name in group:
            ours = future.result().get(name, future.result())
            found[name] = verdict("method", name, ours, optimum.result()["GaussNewton"])
    return found


def timings():
    bandwidth, found = jobs.bandwidth(options.quick), {}
    for name in ["stencil"] if options.quick else jobs.TIMED:
        ours, theirs = (run(side, "timed", name) for side in ("accelerator", "cpu"))
        found[name] = verdict("timed", name, ours, theirs)
        if found[name]["agrees"]:
            found[name] |= {key: (ours[key], theirs[key]) for key in ("first", "later")}
            found[name]["share of the bandwidth"] = ours["bytes"] / ours["later"] / bandwidth
            print("  seconds here and on the CPU:", found[name])
    return found, bandwidth


options = arguments(__doc__)
platform = (options.devices or jax.devices())[0].platform
results = {"device": (options.devices or jax.devices())[0].device_kind, "checks": checks()}
results["timings"], results["bytes per second"] = timings()
record(options, results, ["an accelerator, since JAX finds none"] * (platform == "cpu"))
wrong = [
    k for part in ("checks", "timings") for k, own in results[part].items() if not own["agrees"]
]
if wrong:
    sys.exit(f"Failed, or differs from the CPU: {', '.join(wrong)}")
