"""Hock and Schittkowski's constrained problems, by the default method and by SciPy's SLSQP and
trust-constr with exact derivatives; and with each constraint rescaled by 1e9 or 1e-9."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import difphys as dp
from experiments._common import arguments, record
from experiments.design._hock_schittkowski import PROBLEMS

# With a `gtol`, trust-constr stops before its barrier has gone.
PEERS = {
    "SLSQP": {"ftol": 1e-12, "maxiter": 1000},
    "trust-constr": {"gtol": 0, "xtol": 1e-10, "barrier_tol": 1e-10, "maxiter": 3000},
}


def parts(case):
    """The objective, all constraints as one function, and their upper limits."""
    kinds = [(f, far) for f, far in ((case.equations, 0), (case.inequalities, np.inf)) if f]
    upper = np.concatenate([[far] * len(f(*np.array(case.start, float))) for f, far in kinds])
    rows = lambda x: jnp.array([value for f, _ in kinds for value in f(*x)])  # noqa: E731
    return lambda x: case.objective(*x), rows, upper.astype(float)


def ours(case, factors=1.0):
    objective, rows, upper = parts(case)
    factors = np.ones(len(upper)) * factors
    constraint = dp.Constraint(lambda u, x, factors: factors * rows(x), 0, upper, args=factors)
    bounds = np.array(case.lower, float), np.array(case.upper, float)
    model = dp.Explicit(lambda x: x)
    problem = dp.Problem(model, lambda u, x: objective(x), None, bounds, constraints=[constraint])
    return dp.minimize(problem, np.array(case.start, float))


def peer(case, method):
    """The end, and how often the objective was evaluated."""
    objective, rows, upper = parts(case)
    start = np.array(case.start, float)
    bounds = scipy.optimize.Bounds(*(np.broadcast_to(b, start.shape) for b in case[-2:]))

    def compiled(function):
        function = jax.jit(function)
        return lambda *arguments: np.array(function(*arguments))

    second = compiled(jax.hessian(lambda x, y: y @ rows(x)))
    constraint = scipy.optimize.NonlinearConstraint(
        compiled(rows), 0 * (upper > 0), upper, compiled(jax.jacfwd(rows)), second
    )
    derivatives = {"jac": compiled(jax.grad(objective)), "hess": compiled(jax.hessian(objective))}
    try:
        end = scipy.optimize.minimize(
            compiled(objective),
            np.clip(start, bounds.lb, bounds.ub),
            method=method,
            bounds=bounds,
            constraints=constraint,
            options=PEERS[method],
            **derivatives,
        )
    except ValueError:  # it has left the objective's domain
        return start, 0
    return end.x, end.nfev


def is_feasible(case, x):
    _, rows, upper = parts(case)
    values = np.array(rows(x))
    inside = (x >= np.array(case.lower) - 1e-6) & (x <= np.array(case.upper) + 1e-6)
    return bool(inside.all() and (abs(values - np.clip(values, 0, upper)) <= 1e-6).all())


def is_optimal(case, x):
    least = case.least + 1e-6 * max(abs(case.least), 1)
    return bool(is_feasible(case, x) and case.objective(*x) <= least)


def is_local_minimum(case, x):
    """Whether no feasible point nearby is lower, among fifty that least squares finds from random
    starts. SLSQP is no judge, since it fails where equations are dependent."""
    (_, rows, upper), random = parts(case), np.random.default_rng(0)
    violation = jax.jit(lambda x: rows(x) - jnp.clip(rows(x), 0, upper))
    bounds, tight = (case.lower, case.upper), {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    starts = np.clip(x + 1e-3 * (abs(x) + 1) * random.standard_normal((50, len(x))), *bounds)
    ends = [scipy.optimize.least_squares(violation, s, bounds=bounds, **tight).x for s in starts]
    values = [case.objective(*e) for e in ends if is_feasible(case, e) and abs(e - x).max() < 0.1]
    least = case.objective(*x) - 1e-6 * abs(case.objective(*x))
    return bool(is_feasible(case, x) and len(values) > 10 and min(values) >= least)


def compare(number):
    case = PROBLEMS[number]
    result, count = ours(case), len(parts(case)[2])
    x = np.asarray(result.params)
    ends = {name: peer(case, name) for name in PEERS}
    ends["ours"] = x, sum(entry["forward_solves"] for entry in result.history)
    rescaled = [ours(case, 1e9 ** (sign * (-1.0) ** np.arange(count))) for sign in (1, -1)]
    row = {
        "optimal": {name: is_optimal(case, end) for name, (end, _) in ends.items()},
        "evaluations": {name: int(evaluations) for name, (_, evaluations) in ends.items()},
        "converged": result.converged,
        "steps": [len(r.history) - 1 for r in (result, *rescaled)],
        "same_when_rescaled": all(
            r.converged == result.converged and np.allclose(r.params, x, rtol=1e-4, atol=1e-4)
            for r in rescaled
        ),
    }
    if result.converged and not row["optimal"]["ours"]:
        row["local_minimum"] = is_local_minimum(case, x)
    found = " ".join(name for name, good in row["optimal"].items() if good)
    print(f"{number:4}{result.objective:16.9g}  {found:25}{result.message[:60]}")
    return row


if __name__ == "__main__":
    options = arguments(__doc__)
    warnings.simplefilter("ignore")
    runs = {number: compare(number) for number in ([33, 71] if options.quick else PROBLEMS)}
    names, everyone = (*PEERS, "ours"), [r for r in runs.values() if all(r["optimal"].values())]
    results = {
        "problems": len(runs),
        "optimal": {name: sum(row["optimal"][name] for row in runs.values()) for name in names},
        "median_evaluations": {
            name: np.median([row["evaluations"][name] for row in everyone]) for name in names
        },
        "not_converged": [k for k, row in runs.items() if not row["converged"]],
        "other_local_minima": [k for k, row in runs.items() if row.get("local_minimum")],
        "falsely_converged": [k for k, row in runs.items() if row.get("local_minimum") is False],
        "changed_by_rescaling": [k for k, row in runs.items() if not row["same_when_rescaled"]],
    }
    print(results)
    record(options, results | {"each": runs})
