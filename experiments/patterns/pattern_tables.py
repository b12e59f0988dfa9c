"""Tables 5.1 to 5.3 of Stoll, Pearson and Maini, on Krylov iterations, and Figures 5.1 and 5.2."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from matplotlib.figure import Figure

from difphys import patterns
from experiments._common import arguments, gigabytes, record
from experiments.patterns._pattern_cases import system, targets

# The model, its dimensions, time steps and tracking weight; then, by nodes along an axis, the
# paper's largest count for nu = 1e-2, 1e-4 and 1e-6.
TABLES = {
    "5.1": ("schnakenberg", 2, 20, 1, {65: (20, 16, 16), 129: (24, 18, 17)}),
    "5.2": ("gierer-meinhardt", 3, 10, 100, {9: (11, 11, 9), 17: (11, 13, 11), 33: (11, 13, 11)}),
    "5.3": ("gierer-meinhardt", 2, 10, 100, {65: (11, 15), 129: (26, 55), 257: (31, 35)}),
}
# The figure of the same number shows this nu, at these time steps.
FIGURES = {"5.1": (1e-6, [8, 12]), "5.2": (1e-2, [10])}


def parse():
    def flags(parser):
        parser.add_argument("--table", choices=TABLES, action="append", help="by default all")

    return arguments(__doc__, flags)


def draw(outcome, steps):
    """The first species. A cube is cut along the diagonal plane that holds the bumps."""
    figure = Figure(figsize=(10, 3 * len(steps)), layout="constrained")
    for step, panels in zip(steps, figure.subplots(len(steps), 3, squeeze=False), strict=True):
        fields = {
            "Target": outcome.target[0][step],
            "State": outcome.state[0][step],
            "Control": outcome.controls[0][step - 1],
        }
        for axes, (name, field) in zip(panels, fields.items(), strict=True):
            cut = field if field.ndim == 2 else np.diagonal(field)
            figure.colorbar(axes.imshow(cut, origin="lower"))
            axes.set(title=f"{name}, step {step}", xticks=[], yticks=[])
    return figure


def row(table, nodes, paper, out):
    name, dimensions, steps, tracking, _ = TABLES[table]
    grid, bounded, cells = system(name, nodes, dimensions, steps), table == "5.3", []
    target = targets(offset=0.5 if bounded else 0)
    for nu, most in zip((1e-2, 1e-4, 1e-6), paper, strict=False):
        began = time.perf_counter()
        options = {"tracking": tracking, "cost": nu, "bounds": (0, None) if bounded else None}
        outcome = patterns.control(grid, target, **options)
        history, counts = outcome.result.history, outcome.krylov_iterations
        solving = history[-1]["seconds"] - history[0]["seconds"]
        unknowns = 3 * sum(control.size for control in outcome.controls)
        cells.append({
            "nu": nu,
            "unknowns": unknowns,
            "converged": outcome.result.converged,
            "objective": outcome.result.objective,
            "iterations": counts,
            "paper": most,
            "active": history[-1]["active"],
            "infeasibility": history[-1]["infeasibility"],
            "seconds": solving,
            "seconds to set up and compile": time.perf_counter() - began - solving,
        })  # fmt: skip
        print(
            f"{table}  {unknowns:>9,}  nu {nu:.0e}: at most {max(counts)} (paper {most}) in "
            f"{len(counts)} steps, {history[-1]['active']:.0%} active, {solving:.1f} s",
            flush=True,
        )
        if table in FIGURES and nu == FIGURES[table][0]:
            draw(outcome, FIGURES[table][1]).savefig(out / f"figure-{table}.png", dpi=110)
    work = unknowns * sum(sum(cell["iterations"]) for cell in cells)
    return {
        "cells": cells,
        "ns per iteration and unknown": 1e9 * sum(cell["seconds"] for cell in cells) / work,
        "peak GB": gigabytes(resource.getrusage(resource.RUSAGE_SELF)),
    }


def in_new_process(*arguments):
    """So that the peak memory is one grid's. The process reads the same flags."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), parse) as pool:
        return pool.submit(row, *arguments).result()


def main():
    options, results = parse(), {}
    run = row if options.quick else in_new_process
    for table in options.table or (["5.2"] if options.quick else TABLES):
        grids = list(TABLES[table][-1].items())[: 1 if options.quick else None]
        rows = results[table] = {}
        for nodes, paper in grids:
            rows[nodes] = run(table, nodes, paper, options.out)
        costs = np.array([one["ns per iteration and unknown"] for one in rows.values()])
        peak = max(one["peak GB"] for one in rows.values())
        print(f"{table}  ns per iteration and unknown: {costs.round()}; peak {peak:.1f} GB")
    record(options, results)


if __name__ == "__main__":
    main()
