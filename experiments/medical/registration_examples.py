"""Hands, brain slices, disc to C, PET to CT and two templates of the brain, with pictures."""

import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from difphys import registration
from experiments._common import arguments, data_file, record
from experiments.medical._registration_data import show

LARGE = {"distance": "squared", "affine": False, "margin": 0.5, "beta": 0.1, "divergence": 3}
CASES = {
    "hands": ("slices/hands-R.jpg", "slices/hands-T.jpg", {}),
    "brain slices": ("slices/r16slice.jpg", "slices/r64slice.jpg", {}),
    "disc to C": ("slices/c.jpg", "slices/disc.jpg", LARGE | {"min_decrease": 0.002}),
    "PET to CT": ("slices/PET-CT-CT.jpg", "slices/PET-CT-PET.jpg", {}),
    "ch2 to mni": ("mni.nii.gz", "ch2.nii.gz", {}),
}


def plane(image):
    return image.data.T if image.dim == 2 else image.data[:, ::-1, image.shape[2] // 2].T


def draw(row, name, fixed, moving, result):
    before = registration.resample(moving, fixed)
    for axes, image in zip(row, (fixed, before, result.warped), strict=False):
        axes.imshow(plane(image), cmap="gray")
        axes.contour(plane(fixed), [0.2 * fixed.data.max()], colors="tab:orange", linewidths=0.4)
    row[3].imshow(np.log2(plane(result.jacobian)), cmap="RdBu_r", vmin=-3, vmax=3)
    for axes, title in zip(row, (name, "before", "after", "log determinant"), strict=True):
        axes.set(title=title, xticks=[], yticks=[])


if __name__ == "__main__":
    options, results = arguments(__doc__), {}
    names = list(CASES)[: 1 if options.quick else None]
    figure = Figure(figsize=(12, 3 * len(names)), layout="constrained")
    for name, row in zip(names, figure.subplots(len(names), 4, squeeze=False), strict=True):
        *files, settings = CASES[name]
        fixed, moving = (dp.io.read_image(data_file(f"registration/{file}")) for file in files)
        if options.quick:
            settings = {"distance": "squared", "affine": False, "levels": 1, "max_samples": 1000}
        result = registration.register(fixed, moving, **settings)
        keys = ("converged", "mismatch", "jacobian_min", "jacobian_max")
        results[name] = {key: getattr(result, key) for key in keys}
        results[name] |= {key: result.settings[key] for key in ("distance", "beta")}
        show(name, results[name])
        draw(row, name, fixed, moving, result)
    figure.savefig(options.out / "examples.png")
    record(options, results)
