"""The smooth synthetic case of Mang et al. (section 6.1.3, Figure 7), also incompressible."""

import difphys as dp
from difphys import registration
from experiments._common import arguments, record
from experiments.medical._registration_data import (
    QUICK,
    draw_convergence,
    show,
    smooth_case,
    summary,
)

PAPER = {
    "steps": 6,
    "products": 73,
    "CG": [1, 1, 4, 9, 23, 35],
    "mismatch before": 0.32,
    "mismatch after": 2.2e-4,
}


def solve(size, incompressible):
    grid, fixed, moving = smooth_case(size)
    prior = registration.Sobolev(grid, 1e-4, order=2, incompressible=incompressible)
    problem = registration.transport_problem(fixed, moving, prior)
    method = dp.GaussNewton(tolerance=1e-5, preconditioner=registration.inverse_regularization)
    result = dp.minimize(problem, 0 * grid.coordinates(), method)
    # Taken from the map: by transport it would be exactly one for any divergence-free velocity.
    determinant = dp.grid.jacobian_determinant(grid, dp.grid.flow_by_steps(grid, result.params))
    return result.history, summary(result, fixed, moving) | {
        "CG": [step["krylov_iterations"] for step in result.history[:-1]],
        "mismatch before": float(problem.loss(moving, None)),
        "mismatch after": float(problem.loss(result.state, None)),
        "largest change of volume": float(abs(determinant - 1).max()),
    }


if __name__ == "__main__":
    options = arguments(__doc__)
    cases = [(QUICK, False)] if options.quick else [(64, False), (128, False), (64, True)]
    histories, results = {}, {}
    for size, incompressible in cases:
        name = f"{size}^3" + ", incompressible" * incompressible
        histories[name], results[name] = solve(size, incompressible)
        show(name, results[name])
    show("The paper, 256^3", PAPER)
    draw_convergence(histories).savefig(options.out / "figure-7.png")
    record(options, results)
