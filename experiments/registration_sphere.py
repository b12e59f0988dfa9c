"""Sphere to bowl (section 6.1.2 of Mang et al.): a large deformation that must not fold."""

from _common import arguments, record
from _registration_data import show, sphere_and_bowl, summary
from matplotlib.figure import Figure

import difphys as dp
from difphys import grid as dg
from difphys.applications import registration

if __name__ == "__main__":
    options = arguments(__doc__)
    size, grids = (24, (1,)) if options.quick else (128, (4, 2, 1))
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
    figure = Figure(figsize=(12, 3), layout="constrained")
    panels = {"bowl": bowl, "sphere": sphere, "result": path.result.state, "volume": transported}
    for axes, (title, volume) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        norm = "log" if title == "volume" else None
        figure.colorbar(axes.imshow(volume[size // 2].T, origin="lower", norm=norm))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.out / "sphere.png")
    record(options, results)
