"""The inverse-regularization and the two-level preconditioner as beta falls, on the smooth case."""

import difphys as dp
from difphys import registration
from experiments._common import arguments, record
from experiments.medical._registration_data import QUICK, show, smooth_case, summary

PRECONDITIONERS = {
    "inverse regularization": registration.inverse_regularization,
    "two-level": registration.TwoLevel(),
}

if __name__ == "__main__":
    options, results = arguments(__doc__), {}
    grid, fixed, moving = smooth_case(QUICK if options.quick else 48)
    betas = [1e-3] if options.quick else [1e-2, 1e-3, 1e-4, 1e-5]
    for name, preconditioner in list(PRECONDITIONERS.items())[options.quick :]:
        method = dp.GaussNewton(tolerance=1e-2, preconditioner=preconditioner)
        for beta in betas:
            problem = registration.transport_problem(
                fixed, moving, registration.Sobolev(grid, beta)
            )
            # The second of two runs leaves compilation out of the time.
            for _ in range(2 if beta == betas[0] else 1):
                result = dp.minimize(problem, 0 * grid.coordinates(), method)
            results[f"{name}, beta {beta:g}"] = row = summary(result, fixed, moving)
            show(f"{name}, beta {beta:g}", row)
    record(options, results)
