"""Table 2 and Figures 7 and 8 of Mang et al.: NIREP brains, with H1-div and no continuation."""

import equinox as eqx
import numpy as np

import difphys as dp
from difphys import registration
from experiments._common import arguments, record
from experiments.medical._registration_data import (
    draw_convergence,
    draw_planes,
    nirep_pair,
    show,
    summary,
)

# Steps, Hessian products and relative mismatch, at 256 x 300 x 256.
PAPER = {
    "na02": (6, 143, 0.11),
    "na03": (9, 255, 0.085),
    "na04": (8, 203, 0.091),
    "na05": (6, 137, 0.13),
}


# CG's tolerance, from the share of the first gradient that is left. The paper says only that its
# sequence is superlinear, which all three are. Its first gradients have a norm of 0.01.
FORCING = {
    "root of the relative norm": np.sqrt,
    "relative norm": lambda left: left,
    "root of the absolute norm": lambda left: np.sqrt(0.01 * left),
}


@eqx.filter_jit
def iterations(problem, velocity, tolerance):
    reduced, solve = dp.Reduced(problem, velocity), problem.regularizer.solve
    options = {"preconditioner": solve, "tolerance": tolerance, "max_iterations": 100}
    return dp.linalg.cg(reduced.gauss_newton, -reduced.gradient, **options).iterations


def by_forcing(problem, path, history):
    """The products that each sequence would take at the points of this fit."""
    norms = np.array([step["gradient_norm"] for step in history[:-1]])
    return {
        name: sum(
            int(iterations(problem, velocity, np.asarray(min(0.5, rule(left)), velocity.dtype)))
            for velocity, left in zip(path, norms / norms[0], strict=False)
        )
        for name, rule in FORCING.items()
    }


def flags(parser):
    parser.add_argument("--forcing", action="store_true", help="count under other sequences too")
    parser.add_argument("--shrink", type=float, default=2, help="of each axis; the paper has 1")
    parser.add_argument("--subjects", nargs="+", choices=PAPER, default=["na02", "na03"])


if __name__ == "__main__":
    options, histories, results = arguments(__doc__, flags, x64=False), {}, {}
    for subject in options.subjects[: 1 if options.quick else None]:
        grid, fixed, moving = nirep_pair(subject, options.shrink, options.quick)
        prior = registration.Sobolev(grid, 1e-2, order=1, divergence=1e-4)
        problem = registration.transport_problem(fixed, moving, prior)
        method = dp.GaussNewton(
            tolerance=5e-2,
            max_steps=50,
            max_krylov_iterations=100,
            preconditioner=registration.inverse_regularization,
        )
        path = []

        def note(velocity, step, path=path):
            print(step, flush=True)
            path += [velocity] * options.forcing

        result = dp.minimize(problem, 0 * grid.coordinates(), method, callback=note)
        determinant = registration.transported_determinant(problem, result.params)
        results[subject] = summary(result, fixed, moving) | {
            "grid": grid.shape,
            "CG": [step["krylov_iterations"] for step in result.history[:-1]],
            "gradient": [step["gradient_norm"] for step in result.history],
            "least determinant": float(determinant.min()),
        }
        if options.forcing:
            results[subject] |= by_forcing(problem, path, result.history)
        show(subject, results[subject])
        published = zip(("steps", "products", "relative mismatch"), PAPER[subject], strict=True)
        show("The paper, at full size", dict(published))
        histories[subject] = result.history
        figure = draw_planes(problem, result, fixed, moving)
        figure.supxlabel("Images: the NIREP project (Christensen et al. 2006)", fontsize=8)
        figure.savefig(options.out / f"figure-8-{subject}.png")
    draw_convergence(histories).savefig(options.out / "figure-7.png")
    record(options, results)
