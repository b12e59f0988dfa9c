"""Gauss-Newton and Newton beside Sobolev gradient descent, on the smooth case.

Descent follows `A^-1 gradient`. One step of CG, preconditioned by `A^-1`, takes that direction with
the length that is best for the quadratic model, which no line search on it would better by much.
"""

import warnings

import difphys as dp
from difphys import registration
from experiments._common import arguments, record
from experiments.medical._registration_data import QUICK, show, smooth_case, summary

SHARED = {"tolerance": 1e-3, "preconditioner": registration.inverse_regularization}

if __name__ == "__main__":
    options, results = arguments(__doc__), {}
    grid, fixed, moving = smooth_case(QUICK if options.quick else 32)
    problem = registration.transport_problem(fixed, moving, registration.Sobolev(grid, 1e-4))
    methods = {
        "Gauss-Newton": dp.GaussNewton(**SHARED),
        "Newton": dp.Newton(**SHARED),
        "Sobolev descent": dp.GaussNewton(
            **SHARED, max_krylov_iterations=1, max_steps=3 if options.quick else 1000
        ),
    }
    if options.quick:
        methods = {"Sobolev descent": methods["Sobolev descent"]}
    warnings.simplefilter("ignore", dp.ConvergenceWarning)
    for name, method in methods.items():
        result = dp.minimize(problem, 0 * grid.coordinates(), method)
        row = summary(result, fixed, moving)
        # Descent is not charged for its products, which stand in for a line search.
        products = 0 if name == "Sobolev descent" else row["products"]
        row["PDE solves"] = row["forward solves"] + len(result.history) + 2 * products
        row["objective"] = result.objective
        del row["seconds"]
        show(name, row)
        results[name] = row | {"gradient": [step["gradient_norm"] for step in result.history]}
    record(options, results)
