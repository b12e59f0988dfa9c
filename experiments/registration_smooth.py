"""The smooth synthetic case of Mang et al. (section 6.1.3), also with an incompressible flow."""

from _common import arguments, record
from _registration_data import show, smooth_case, summary

import difphys as dp
from difphys.applications import registration


def solve(size, incompressible):
    grid, fixed, moving = smooth_case(size)
    prior = registration.Sobolev(grid, 1e-4, order=2, incompressible=incompressible)
    problem = registration.transport_problem(fixed, moving, prior)
    method = dp.GaussNewton(tolerance=1e-5, preconditioner=registration.inverse_regularization)
    result = dp.minimize(problem, 0 * grid.coordinates(), method)
    # Taken from the map: by transport it would be exactly one for any divergence-free velocity.
    determinant = dp.grid.jacobian_determinant(grid, dp.grid.flow_by_steps(grid, result.params))
    return summary(result, fixed, moving) | {
        "CG": [step["krylov_iterations"] for step in result.history[:-1]],
        "mismatch before": float(problem.loss(moving, None)),
        "mismatch after": float(problem.loss(result.state, None)),
        "largest change of volume": float(abs(determinant - 1).max()),
    }


if __name__ == "__main__":
    options = arguments(__doc__)
    cases = [(24, False)] if options.quick else [(64, False), (128, False), (64, True)]
    results = {}
    for size, incompressible in cases:
        name = f"{size}^3" + ", incompressible" * incompressible
        results[name] = solve(size, incompressible)
        show(name, results[name])
    record(options, results)
