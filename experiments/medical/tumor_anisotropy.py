"""Isotropic beside anisotropic growth in 3D, as in Figure 3 of Mang et al.

The tissue and the tensor come from one diffusion scan: white matter where the anisotropy is high,
and fluid where the mean diffusivity is.
"""

import nibabel
import numpy as np
from matplotlib.figure import Figure

from difphys import tumor
from difphys.grid import Grid
from experiments._common import arguments, data_file, record

SEED = (56, 42, 37)  # a voxel in the deep white matter


def load(name, refinement):
    path = data_file(f"tumor/dti/dti_{name}.nii.gz")
    values = np.nan_to_num(nibabel.load(path).get_fdata())[20:76, 10:76, 15:59]
    for axis in range(3):
        values = values.repeat(refinement, axis)
    return values


def elongation(density, grid):
    """The ratio of the longest to the shortest principal axis."""
    points = np.asarray(grid.coordinates()).reshape(3, -1)
    moments = np.linalg.eigvalsh(np.cov(points, aweights=density.clip(0).ravel()))
    return np.sqrt(moments[-1] / moments[0])


def main():
    options = arguments(__doc__)
    n = 1 if options.quick else 2
    anisotropy, mean, direction = (load(name, n) for name in ("FA", "MD", "eigvec1"))
    grid, seed = Grid(anisotropy.shape, 2.5 / n), n * (np.array(SEED) - (20, 10, 15))
    tissue = (mean > 0) & (mean < 2 * np.median(mean[mean > 0]))
    white, gray = 1.0 * tissue * (anisotropy > 0.2), 1.0 * tissue * (anisotropy <= 0.2)
    offsets = np.moveaxis(grid.coordinates(), 0, -1) - seed * grid.spacing
    initial = np.exp(-np.sum(offsets**2, axis=-1) / (2 * 3.0**2))
    tensors = {
        "isotropic": None,
        "anisotropic": tumor.fiber_tensor(anisotropy, np.moveaxis(direction, -1, 0)),
    }
    figure, results = Figure(figsize=(10, 6), layout="constrained"), {}
    for row, (name, tensor) in zip(figure.subplots(2, 3), tensors.items(), strict=True):
        brain = tumor.Brain(grid, white, gray, tensor)
        duration, steps = (1 / 6, 2) if options.quick else (1, 12)
        density = np.asarray(tumor.simulate(brain, initial, 35.0, 6.0, duration, num_steps=steps))
        results[name] = {
            "volume_ml": np.sum(density > 0.2) * grid.cell_volume / 1000,
            "elongation": elongation(density, grid),
            "mass_in_fluid": np.abs(density[~tissue]).sum(),
        }
        print(name, {key: round(float(value), 2) for key, value in results[name].items()})
        for axis, (axes, view) in enumerate(
            zip(row, ("sagittal", "coronal", "axial"), strict=True)
        ):
            axes.imshow(anisotropy.take(seed[axis], axis).T, "gray", origin="lower", vmax=1)
            cut = density.take(seed[axis], axis).T
            axes.contour(cut, [0.02, 0.2, 0.7], colors=["lime", "cyan", "red"], linewidths=1)
            axes.set(title=f"{name}, {view}", xticks=[], yticks=[])
    figure.suptitle("Densities of 0.02, 0.2 and 0.7, on the fractional anisotropy")
    figure.savefig(options.out / "growth.png", dpi=110)
    record(options, results)


if __name__ == "__main__":
    main()
