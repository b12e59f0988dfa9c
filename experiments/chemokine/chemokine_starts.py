"""Figures 4A and 4B of Boiger et al.: how often, and how fast, each method finds the best fit."""

import time
import warnings

import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from experiments._common import arguments, record
from experiments.chemokine._chemokine_data import (
    TRUTH,
    draw_starts,
    paper_flow,
    paper_problem,
    reaches,
)
from experiments.chemokine._chemokine_peers import interior_point, lbfgsb


def flags(parser):
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--interior-starts", type=int, default=5, help="for trust-constr")
    parser.add_argument("--interior-seconds", type=float, default=60, help="its limit per start")


def ours(problem, method):
    def fit(start):
        result = dp.minimize(problem, start, method)
        steps = sum(1 + entry.get("rejected_steps", 0) for entry in result.history)
        return result.objective, result.converged, steps

    return fit


def timed(fit, start):
    began = time.perf_counter()
    return *fit(start), time.perf_counter() - began


def summary(runs, best):
    objectives, finished, evaluations, seconds = runs.T
    successes = int(reaches(objectives, best).sum())
    return {
        "starts": len(runs),
        "successes": successes,
        "within_0.001": int((objectives - best <= 1e-3).sum()),
        "finished": int(finished.sum()),
        "median_evaluations": np.median(evaluations),
        "median_seconds": np.median(seconds),
        "seconds_per_success": seconds.sum() / successes if successes else None,
    }


def draw(runs, best):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for number, (name, rows) in enumerate(runs.items()):
        share = 100 * np.arange(1, len(rows) + 1) / len(rows)
        left.plot(share, np.sort(rows[:, 0]) - best, ".-", label=name, markersize=9 - number)
    left.axhline(1e-5 * abs(best), color="0.5", linestyle="--", linewidth=0.8)
    left.set_yscale("symlog", linthresh=1e-3)
    left.set(title="A", xlabel="Starts, the best first (%)", ylabel="Objective above the best")
    left.set_ylim(-5e-4, 5 * left.get_ylim()[1])
    left.legend(fontsize=8)
    right.boxplot([rows[:, 3] for rows in runs.values()])
    right.set_xticks(range(1, len(runs) + 1), [n.replace(", ", ",\n") for n in runs], fontsize=7)
    right.set(title="B", yscale="log", ylabel="Seconds per start")
    return figure


if __name__ == "__main__":
    options = arguments(__doc__, flags)
    warnings.simplefilter("ignore", dp.ConvergenceWarning)
    tissue, problem = paper_problem(9.0 if options.quick else 2.0)
    starts = draw_starts(4 if options.quick else options.starts)
    methods = {
        "Flow": ours(problem, dp.Flow()),
        "Flow, the paper's": ours(problem, paper_flow()),
        "GaussNewton": ours(problem, dp.GaussNewton(fused=True)),
        "L-BFGS-B": lbfgsb(problem),
        "L-BFGS-B, ftol 1e-12": lbfgsb(problem, ftol=1e-12),
    }
    first = {name: timed(fit, TRUTH) for name, fit in methods.items()}
    # The methods take turns, one start at a time, so that drift affects all alike.
    rows = np.array([[timed(fit, start) for fit in methods.values()] for start in starts])
    runs = dict(zip(methods, rows.swapaxes(0, 1), strict=True))
    if few := starts[: 1 if options.quick else options.interior_starts]:
        fit = interior_point(tissue, problem, 2 if options.quick else options.interior_seconds)
        runs["trust-constr"] = np.array([timed(fit, start) for start in few])

    best = min(np.nanmin(rows[:, 0]) for rows in runs.values())
    results = {name: summary(rows, best) for name, rows in runs.items()}
    for name, row in first.items():
        results[name]["first_call_seconds"] = row[-1]
    for name, row in results.items():
        print(f"{name:22}", ", ".join(f"{k} {v:.3g}" for k, v in row.items() if v is not None))
    peer = min(results[n]["seconds_per_success"] or np.inf for n in methods if "BFGS" in n)
    ratio = (results["Flow"]["seconds_per_success"] or np.inf) / peer
    print(f"Flow / L-BFGS-B, time per success: {ratio:.2f}")
    print("The paper: its flow succeeds from almost 90 of 100 starts, in a median of 15 minutes,")
    print("and fmincon from 66, in 174 minutes.")
    draw(runs, best).savefig(options.out / "figure-4ab.png", dpi=150)
    record(options, {"elements": int(np.prod(tissue.cells)), "ratio": ratio, "methods": results})
