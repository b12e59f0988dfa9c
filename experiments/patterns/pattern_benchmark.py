"""AllAtOnce against L-BFGS on the reduced problem, to within 1 % of the optimum.

The peer is SciPy's L-BFGS-B on the compiled `jax.value_and_grad` of the same objective, with
whichever linear solver is faster, in variables that are scaled by the mass matrix. Our time is that
to full convergence.
"""

import time

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import difphys as dp
from difphys import patterns
from experiments._common import arguments, best_seconds, record, seconds
from experiments.patterns._pattern_cases import system, targets

NU = 1e-6


def flags(parser):
    parser.add_argument(
        "--patience", type=float, default=20, help="stop the peer after this many times our time"
    )


options = arguments(__doc__, flags)
nodes, steps = (7, 4) if options.quick else (65, 20)
grid = system("gierer-meinhardt", nodes, 2, steps)
problem, start = patterns.problem(grid, targets(), cost=NU), grid.controls()
method = dp.AllAtOnce(guess=grid.target(targets()))

cold = seconds(lambda: dp.minimize(problem, start, method).params)
result = dp.minimize(problem, start, method)
(ours,) = best_seconds([lambda: dp.minimize(problem, start, method).params], 1)

flat, unravel = ravel_pytree(start)
scale = ravel_pytree(problem.inner_product(unravel(np.ones_like(flat))))[0] ** -0.5


@jax.jit
@jax.value_and_grad
def reduced(x, posed):
    return posed.objective(unravel(scale * x))


direct = system("gierer-meinhardt", nodes, 2, steps, solver=dp.linalg.SparseLU())
candidates = {"multigrid": problem, "direct": patterns.problem(direct, targets(), cost=NU)}
candidates = {name: posed.prepare(start) for name, posed in candidates.items()}
optimum = ravel_pytree(result.params)[0] / scale
first, gradient = {}, {}
for name, posed in list(candidates.items())[: 1 if options.quick else None]:
    first[name] = seconds(lambda posed=posed: reduced(optimum, posed))
    gradient[name] = seconds(lambda posed=posed: reduced(optimum, posed))
solver = min(gradient, key=gradient.get)
confirmed = float(reduced(optimum, candidates[solver])[0])
values, began = [], time.perf_counter()


def evaluate(x):
    value, slope = reduced(x, candidates[solver])
    values.append(float(value) if np.isfinite(value) else 1e10)
    return values[-1], np.nan_to_num(slope)


def stop(intermediate_result):
    if min(values) <= 1.01 * confirmed or time.perf_counter() - began > options.patience * ours:
        raise StopIteration


limits = {"maxcor": 30, "maxiter": 10**6, "maxfun": 10**6, "ftol": 0, "gtol": 0}
scipy.optimize.minimize(evaluate, flat, jac=True, method="L-BFGS-B", callback=stop, options=limits)
theirs = time.perf_counter() - began
results = {
    "objective": result.objective,
    "objective of a forward run with our controls": confirmed,
    "seconds": ours,
    "seconds to compile": cold - ours,
    "peer's solver": solver,
    "peer's seconds per gradient": gradient,
    "peer's seconds to compile": first[solver] - gradient[solver],
    "peer's seconds": theirs,
    "peer's evaluations": len(values),
    "peer's objective over the optimum": min(values) / confirmed,
    "peer arrived": bool(min(values) <= 1.01 * confirmed),
    "ratio of times": theirs / ours,
}
for name, value in results.items():
    print(f"{name}: {value}")
record(options, results)
