"""The least compliance by the default method, against the classic optimality criteria: for the MBB
beam with SciPy's LU, and for a cantilever in 3D on torch-fem. Each side runs in a fresh process,
and is timed from before it builds its mesh until it is within 1 % of the peer's last compliance."""

import importlib.util
import itertools
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import difphys as dp
from experiments._common import arguments, gigabytes, record
from experiments.design import _compliance as compliance

SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}
PEERS = {
    "SciPy": compliance.with_scipy,
    "SciPy, symmetric ordering": lambda shape: compliance.with_scipy(shape, **SYMMETRIC),
    "torch-fem": compliance.with_torch_fem,
}


def peak():
    return gigabytes(resource.getrusage(resource.RUSAGE_SELF))


def peer(name, shape, max_steps, target):
    """Each step's compliance and time."""
    if name == "torch-fem":
        importlib.import_module("torchfem")
    began, steps = time.perf_counter(), []
    loop = compliance.optimality_criteria(shape, PEERS[name](shape))
    for value in itertools.islice(loop, max_steps + 1):
        steps.append((value, time.perf_counter() - began))
        if value <= target:
            break
    return {"steps": steps, "gigabytes": peak()}


def ours(shape, target, precision):
    """Cold and then warm, until it meets the target or has converged."""
    dp.configure(precision=precision)
    _ = dp.minimize, dp.design, dp.fem  # imports are not timed
    runs = {}
    for name in ("cold", "warm"):
        began, steps = time.perf_counter(), runs.setdefault(name, {"steps": []})["steps"]

        def note(x, entry, began=began, steps=steps):
            if entry["violation"] <= 1e-6:
                steps.append((entry["objective"], time.perf_counter() - began))
            return bool(steps) and steps[-1][0] <= target

        with warnings.catch_warnings(action="ignore", category=dp.ConvergenceWarning):
            result = dp.minimize(*compliance.in_difphys(shape), callback=note)
        solves = sum(entry["forward_solves"] for entry in result.history)
        runs[name] |= {"gigabytes": peak(), "solves": solves}
    return runs


def apart(function, *given):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *given).result()


def summary(run, target):
    steps = run.pop("steps")
    count, seconds = next(((k, t) for k, (c, t) in enumerate(steps) if c <= target), (None, None))
    ends = {
        "last_compliance": steps[-1][0],
        "all_steps": len(steps) - 1,
        "all_seconds": steps[-1][1],
    }
    return {"steps_to_target": count, "seconds_to_target": seconds, **ends, **run}


def compare(shape, names, options):
    """The first peer sets the target."""
    runs = {names[0]: apart(peer, names[0], shape, options.max_steps, 0)}
    target = 1.01 * runs[names[0]]["steps"][-1][0]
    runs |= {name: apart(peer, name, shape, options.max_steps, target) for name in names[1:]}
    runs |= apart(ours, shape, target, options.precision)
    rows = {name: summary(run, target) for name, run in runs.items()}
    for name, row in rows.items():
        print(shape, name, row, flush=True)
    times = {name: row["seconds_to_target"] or float("inf") for name, row in rows.items()}
    ratios = {name: {k: times[name] / times[k] for k in ("cold", "warm")} for name in names}
    print(ratios)
    return {"target": target, "times_faster_than": ratios, **rows}


def flags(parser):
    parser.add_argument("--only", choices=["beam", "cantilever"], help="one of the two problems")
    parser.add_argument("--max-steps", type=int, default=200, help="of the optimality criteria")


if __name__ == "__main__":
    from experiments.design.topology_benchmark import ours, peer  # by a name that workers can find

    options, results, skipped = arguments(__doc__, flags), {}, []
    if options.only != "cantilever":
        names = ["SciPy, symmetric ordering", "SciPy"][: 1 if options.quick else 2]
        results["beam"] = compare((60, 20) if options.quick else (300, 100), names, options)
    if options.only != "beam" and importlib.util.find_spec("torchfem") is None:
        skipped.append("the cantilever, which needs torch-fem")
    elif options.only == "cantilever" or not (options.only or options.quick):
        shape = (12, 6, 6) if options.quick else (64, 32, 32)
        results["cantilever"] = compare(shape, ["torch-fem"], options)
    record(options, results, skipped)
