"""What a method that solves the model forward makes of Schnakenberg's, which is unstable."""

import warnings

import numpy as np

import difphys as dp
from difphys import patterns
from experiments._common import arguments, record
from experiments.patterns._pattern_cases import system, targets

options, results = arguments(__doc__), {}
warnings.simplefilter("ignore", dp.ConvergenceWarning)
nodes, steps, limit, iterations = (5, 2, 1, 2) if options.quick else (17, 20, 30, 100)
# A direct solver, so that no failure can be put down to multigrid on an indefinite matrix.
grid = system("schnakenberg", nodes, 2, steps, duration=steps / 20, solver=dp.linalg.SuperLU())
best = patterns.control(grid, targets(), tracking=1, cost=1e-4)
drift = np.abs(grid.simulate(best.controls)[0] - best.state[0]).max(axis=(1, 2))
results["AllAtOnce"] = {"objective": best.result.objective, "message": best.result.message}
results["drift of a forward run, by step"] = drift.tolist()

# With a = 0 and b = 1 the initial state is at rest.
starts = {"zero": grid.controls(), "rest": grid.controls((0.0, 1.0)), "the optimum": best.controls}
method = dp.GaussNewton(max_steps=limit, max_krylov_iterations=iterations)
for name, start in starts.items():
    result = dp.minimize(best.problem, start, method)
    results[f"GaussNewton from {name}"] = {"objective": result.objective, "message": result.message}
for name, outcome in results.items():
    print(f"{name}: {outcome}")
record(options, results)
