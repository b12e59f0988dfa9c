"""Table 2 of Mang et al.: NIREP brains with H1-div, without continuation or an affine stage."""

import numpy as np
from _common import arguments, record
from _registration_data import nirep_pair, show, summary

import difphys as dp
from difphys.applications import registration


def flags(parser):
    parser.add_argument("--shrink", type=float, default=1, help="2 halves the grid along each axis")
    parser.add_argument("--subjects", nargs="+", default=["na02", "na03"])


if __name__ == "__main__":
    options, results = arguments(__doc__, flags), {}
    for subject in options.subjects[: 1 if options.quick else None]:
        grid, fixed, moving = nirep_pair(subject, 12 if options.quick else options.shrink)
        prior = registration.Sobolev(grid, 1e-2, order=1, divergence=1e-4)
        problem = registration.transport_problem(fixed, moving, prior)
        method = dp.GaussNewton(
            tolerance=5e-2,
            max_steps=50,
            max_krylov_iterations=100,
            preconditioner=registration.inverse_regularization,
        )
        result = dp.minimize(problem, np.zeros((3, *grid.shape), np.float32), method)
        determinant = registration.transported_determinant(problem, result.params)
        results[subject] = summary(result, fixed, moving) | {
            "grid": grid.shape,
            "least determinant": float(determinant.min()),
        }
        show(subject, results[subject])
    record(options, results)
