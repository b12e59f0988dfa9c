"""Newton beside Gauss-Newton, the three Krylov methods, and the paper's open problems."""

import difphys as dp
from difphys import patterns
from experiments._common import arguments, record
from experiments.patterns._pattern_cases import system, targets

GM, SCHNAKENBERG = "gierer-meinhardt", "schnakenberg"
# The model, then the options of the method, of the problem and of the system.
VARIANTS = {
    "Gauss-Newton, GMRES": (GM, {}, {}, {}),
    "Gauss-Newton, MINRES": (GM, {"krylov": "minres"}, {}, {}),
    "Gauss-Newton, BiCG": (GM, {"krylov": "bicg"}, {}, {}),
    "Newton": (GM, {"hessian": "newton"}, {}, {}),
    "Schnakenberg, Gauss-Newton": (SCHNAKENBERG, {}, {"tracking": 1}, {}),
    "Schnakenberg, Newton": (SCHNAKENBERG, {"hessian": "newton"}, {"tracking": 1}, {}),
    "Target at the final time": (GM, {}, {"tracking": 0, "final": 100}, {}),
    "State at most 1.5": (GM, {}, {"state_bounds": (None, 1.5)}, {}),
    "Consistent masses": (GM, {}, {}, {"lumped": False}),
}

options, results = arguments(__doc__), {}
nodes, steps = (7, 4) if options.quick else (33, 10)
for name in list(VARIANTS)[: 1 if options.quick else None]:
    model, method, problem, discretization = VARIANTS[name]
    grid = system(model, nodes, 2, steps, **discretization)
    for nu in (1e-2, 1e-6):
        outcome = patterns.control(
            grid, targets(), cost=nu, method=dp.AllAtOnce(**method), **problem
        )
        result, counts = outcome.result, outcome.krylov_iterations
        seconds = result.history[-1]["seconds"] - result.history[0]["seconds"]
        results[f"{name}, nu = {nu:g}"] = {
            "converged": result.converged,
            "objective": result.objective,
            "iterations": counts,
            "seconds": seconds,
            "seconds to compile": result.history[0]["seconds"],
        }
        print(
            f"{name:28} nu {nu:.0e}: {len(counts):2} steps of at most {max(counts):2}, "
            f"{seconds:.2f} s, objective {result.objective:.7e}",
            flush=True,
        )
record(options, results)
