"""Tables 5.1, 5.2 and 5.3 of Stoll, Pearson and Maini: Krylov iterations per Gauss-Newton step."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from _common import arguments, record
from _pattern_cases import system, targets

from difphys import patterns

# The model, its dimensions, time steps and tracking weight; then, by nodes along an axis, the
# paper's largest count for nu = 1e-2, 1e-4 and 1e-6.
TABLES = {
    "5.1": ("schnakenberg", 2, 20, 1, {65: (20, 16, 16), 129: (24, 18, 17)}),
    "5.2": ("gierer-meinhardt", 3, 10, 100, {9: (11, 11, 9), 17: (11, 13, 11), 33: (11, 13, 11)}),
    "5.3": ("gierer-meinhardt", 2, 10, 100, {65: (11, 15), 129: (26, 55), 257: (31, 35)}),
}


def row(table, nodes, paper):
    """Runs in a process of its own, whose peak memory is therefore this grid's."""
    jax.config.update("jax_enable_x64", True)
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
    work = unknowns * sum(sum(cell["iterations"]) for cell in cells)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "cells": cells,
        "ns per iteration and unknown": 1e9 * sum(cell["seconds"] for cell in cells) / work,
        "peak GB": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    }


def main():
    def flags(parser):
        parser.add_argument("--table", choices=TABLES, action="append", help="by default all")

    options, results = arguments(__doc__, flags), {}
    context = multiprocessing.get_context("spawn")
    for table in options.table or (["5.2"] if options.quick else TABLES):
        grids = list(TABLES[table][-1].items())[: 1 if options.quick else None]
        rows = results[table] = {}
        for nodes, paper in grids:
            with ProcessPoolExecutor(1, context) as pool:
                rows[nodes] = pool.submit(row, table, nodes, paper).result()
        costs = np.array([one["ns per iteration and unknown"] for one in rows.values()])
        peak = max(one["peak GB"] for one in rows.values())
        print(f"{table}  ns per iteration and unknown: {costs.round()}; peak {peak:.1f} GB")
    record(options, results)


if __name__ == "__main__":
    main()
