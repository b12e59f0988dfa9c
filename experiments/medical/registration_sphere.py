"""Sphere to bowl (Figures 4 to 6 of Mang et al.): a large deformation that must not fold."""

import jax
import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from difphys import grid as dg
from difphys import registration
from experiments._common import arguments, record
from experiments.medical._registration_data import (
    QUICK,
    draw_planes,
    show,
    sphere_and_bowl,
    summary,
)


def draw_evolution(states, bowl):
    figure = Figure(figsize=(12, 5), layout="constrained")
    for step, (above, below) in enumerate(figure.subplots(2, len(states)).T):
        cut, aim = (volume[len(bowl) // 2].T for volume in (states[step], bowl))
        above.imshow(abs(cut - aim), "gray_r", vmin=0, vmax=1, origin="lower")
        below.imshow(cut, "gray", vmin=0, vmax=1, origin="lower")
        above.set(title=f"Mismatch, t = {step / (len(states) - 1):g}", xticks=[], yticks=[])
        below.set(title="Deformed", xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    options = arguments(__doc__, x64=False)
    size, grids = (QUICK, (1,)) if options.quick else (128, (4, 2, 1))
    grid, bowl, sphere = sphere_and_bowl(size)
    prior = registration.Sobolev(grid, 3e-3, order=2)
    method = dp.GaussNewton(
        tolerance=0.05, min_decrease=0.02, preconditioner=registration.inverse_regularization
    )
    path = registration.solve_transport(bowl, sphere, prior, method, grids=grids)
    problem, velocity = registration.transport_problem(bowl, sphere, prior), path.result.params
    transported = registration.transported_determinant(problem, velocity)
    of_map = dg.jacobian_determinant(grid, dg.flow_by_steps(grid, -velocity))
    results = summary(path.result, bowl, sphere) | {
        "steps on each grid": [len(stage.history) - 1 for stage in path.stages],
        "seconds": sum(stage.history[-1]["seconds"] for stage in path.stages),
        "determinant by transport": [float(transported.min()), float(transported.max())],
        "determinant of the map": [float(of_map.min()), float(of_map.max())],
    }
    show(f"{size}^3", results)
    show("The paper, 256^3", {"determinant by transport": [0.053, 27]})
    draw_planes(problem, path.result, bowl, sphere).savefig(options.out / "figure-5.png")
    step = jax.jit(lambda v, image: dg.advection_step(dg.Characteristics(grid, v, 0.25), image))
    states = [sphere]
    for _ in range(4):
        states.append(step(velocity, states[-1]))
    draw_evolution(np.array(states), np.asarray(bowl)).savefig(options.out / "figure-6.png")
    record(options, results)
