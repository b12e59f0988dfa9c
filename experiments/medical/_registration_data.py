"""The test cases of Mang et al., and the NIREP brains, and what the paper reports of a run."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from difphys import grid as dg
from difphys import registration
from experiments._common import data_file

QUICK = 12  # nodes along each axis


def smooth_case(size):
    """The grid, the fixed image and the moving one of the paper's section 6.1.3."""
    grid = dg.Grid.box((size,) * 3)
    x, y, z = grid.coordinates()
    moving = (jnp.sin(x) ** 2 + jnp.sin(y) ** 2 + jnp.sin(z) ** 2) / 3
    cycles = ((z, y), (x, z), (y, x))
    velocity = 0.5 * jnp.stack([jnp.sin(a) * jnp.cos(b) * jnp.sin(b) for a, b in cycles])
    advect = jax.jit(lambda v: dg.solve_advection(dg.Characteristics(grid, v, 0.25), moving, 4))
    return grid, advect(velocity), moving


def sphere_and_bowl(size):
    """The grid, a bowl and a sphere, blurred by one voxel. The paper gives no measurements."""
    grid = dg.Grid.box((size,) * 3)
    x, y, z = np.asarray(grid.coordinates()) - np.pi
    radius = np.sqrt(x**2 + y**2 + z**2)
    hollow = (radius < 1.0) | ((z > 0) & (np.hypot(x, y) < 0.8))
    pair = jnp.asarray(np.stack([(radius < 1.8) & ~hollow, radius < 1.6]), float)
    return grid, *dg.smooth(grid, pair, grid.spacing)


def nirep_file(name):
    return data_file(f"registration/nirep/{name}.nii.gz")


def nirep_pair(subject, shrink, quick):
    """The grid, na01 and a subject as the paper prepares them: in [0, 1], blurred by a voxel."""
    volumes = [dp.io.read_image(nirep_file(name)).data for name in ("na01", subject)]
    if quick:
        volumes, shrink = [volume[8::16, 8::19, 8::16] for volume in volumes], 16 / QUICK
    grid = dg.Grid.box([round(n / shrink) for n in volumes[0].shape])
    pair = jnp.asarray(np.stack([volume / np.float32(volume.max()) for volume in volumes]), float)
    return grid, *dg.smooth(grid, dg.resample(pair, grid.shape), grid.spacing)


def summary(result, fixed, moving):
    """The counts and reductions that the paper reports."""
    history = result.history
    return {
        "converged": result.converged,
        "steps": len(history) - 1,
        "products": sum(step.get("krylov_iterations", 0) for step in history),
        "forward solves": sum(step.get("forward_solves", 1) for step in history),
        "relative mismatch": float(
            jnp.sum((result.state - fixed) ** 2) / jnp.sum((moving - fixed) ** 2)
        ),
        "relative gradient": history[-1]["gradient_norm"] / history[0]["gradient_norm"],
        "seconds": history[-1]["seconds"],
    }


def draw_convergence(histories):
    """The paper's Figure 7, from the histories by name."""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    objective, gradient, iterations = figure.subplots(1, 3)
    for name, history in histories.items():
        for axes, key in ((objective, "objective"), (gradient, "gradient_norm")):
            axes.semilogy([step[key] / history[0][key] for step in history], "o-", label=name)
        iterations.plot([step["krylov_iterations"] for step in history[:-1]], "o-")
    for axes, title in zip(figure.axes, ("Objective", "Gradient", "CG iterations"), strict=True):
        axes.set(title=title, xlabel="Gauss-Newton step")
    objective.legend()
    return figure


def draw_planes(problem, result, fixed, moving):
    """The paper's Figures 5 and 8: three planes through the middle of each volume."""
    volumes = {
        "Fixed": fixed,
        "Moving": moving,
        "Mismatch before": abs(moving - fixed),
        "Mismatch after": abs(result.state - fixed),
        "Determinant, 0 to 2": registration.transported_determinant(problem, result.params) / 2,
        "Deformed": result.state,
    }
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for column, (title, volume) in zip(figure.subplots(3, 6).T, volumes.items(), strict=True):
        colors = {"Mis": "gray_r", "Det": "afmhot"}.get(title[:3], "gray")
        for axis, axes in enumerate(column):
            cut = np.take(np.asarray(volume), volume.shape[axis] // 2, axis)
            axes.imshow(cut.T, colors, vmin=0, vmax=1, origin="lower")
            axes.set(title="" if axis else title, xticks=[], yticks=[])
    return figure


def show(name, row):
    cells = (
        f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in row.items()
    )
    print(f"{name}: {', '.join(cells)}", flush=True)
