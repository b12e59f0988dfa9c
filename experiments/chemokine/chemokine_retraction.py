"""Figures 4C and 4D of Boiger et al.: the estimated bound on lambda, and what lambda does."""

import warnings

import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from experiments._common import arguments, record
from experiments.chemokine._chemokine_data import (
    LOWER,
    TRUTH,
    UPPER,
    draw_starts,
    paper_flow,
    paper_problem,
    reaches,
)

MAX_STEPS = 200


def flags(parser):
    parser.add_argument("--starts", type=int, default=100, help="for each factor")
    parser.add_argument("--samples", type=int, default=1000, help="of the bound")
    factors = [1e-1, 1e1, 1e3, 1e5, 1e7, 1e9]
    parser.add_argument("--factors", type=float, nargs="*", default=factors)


def sample_bounds(problem, count):
    """Each point pairs parameters from the ranges with the solution for others from them."""
    flow, pairs = paper_flow(), zip(draw_starts(count, 1), draw_starts(count, 2), strict=True)
    return np.array([flow.retraction_bound(problem, m, problem.model(other)) for m, other in pairs])


def study(problem, factor, count, best):
    flow = paper_flow(factor, max_steps=MAX_STEPS)
    dp.minimize(problem, TRUTH, flow, callback=lambda *_: True)  # compiles
    results = dp.multistart(problem, method=flow, ranges=(LOWER, UPPER), num_starts=count).results
    completed = [r for r in results if r.converged or len(r.history) > MAX_STEPS] or results
    return {
        "completed": sum(r.converged or len(r.history) > MAX_STEPS for r in results) / count,
        "converged": reaches([r.objective for r in results], best).mean(),
        "steps": np.percentile([len(r.history) - 1 for r in completed], [25, 50, 75]).tolist(),
        "seconds": np.percentile(
            [r.history[-1]["seconds"] for r in completed], [25, 50, 75]
        ).tolist(),
    }


def draw(bounds, studies):
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplot_mosaic("CA;CB;CD")
    axes["C"].hist(np.log10(bounds[bounds > 0]), bins=30)
    axes["C"].set(title="C", xlabel="log10 of the estimated bound on lambda", ylabel="Points")
    factors = list(studies)
    for panel, key in (("A", "completed"), ("B", "converged")):
        axes[panel].semilogx(factors, [100 * row[key] for row in studies.values()], "o-")
        axes[panel].set(ylabel=f"{key.capitalize()} (%)", ylim=(-5, 105))
    low, middle, high = np.reshape([row["seconds"] for row in studies.values()], (-1, 3)).T
    axes["D"].errorbar(factors, middle, [middle - low, high - middle], fmt="o-")
    axes["D"].set(xscale="log", xlabel="lambda", ylabel="Seconds")
    axes["A"].set_title("D")
    return figure


if __name__ == "__main__":
    options = arguments(__doc__, flags)
    warnings.simplefilter("ignore", dp.ConvergenceWarning)
    if options.quick:
        options.starts, options.samples, options.factors = 3, 10, [1e-1, 1e7]
    _, problem = paper_problem(9.0 if options.quick else 2.0)
    bounds = sample_bounds(problem, options.samples)
    quartiles = np.nanpercentile(bounds, [25, 50, 75]).tolist()
    print("Quartiles of the bound:", *(f"{value:.2g}" for value in quartiles), flush=True)
    print("The paper's histogram peaks at 1e4, and none of its runs converges at a small lambda.")
    best, studies = dp.minimize(problem, TRUTH, paper_flow()).objective, {}
    for factor in options.factors:
        studies[factor] = row = study(problem, factor, options.starts, best)
        print(f"lambda {factor:g}:", *(f"{k} {np.round(v, 2)}" for k, v in row.items()), flush=True)
    draw(bounds, studies).savefig(options.out / "figure-4cd.png", dpi=150)
    record(options, {"bound_quartiles": quartiles, "factors": studies})
