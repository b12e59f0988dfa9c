"""`tumor.fit` with its defaults, on three real tumors, variants of the first, and synthetic ones.

The variants move and scale that patient's tumor within the atlas, which does not match it.
"""

import resource
import time

import jax
import numpy as np
from scipy import ndimage

import difphys as dp
from difphys import tumor
from difphys.grid import Image
from experiments._common import arguments, data_file, gigabytes, record
from experiments.medical._tumor_data import atlas, brain_in

SEED = np.array([88, 110, 100])  # a voxel in the atlas's white matter


def patient():
    path = data_file("tumor/glioblastoma-seg.nii.gz")
    return dp.io.read_image(path, labels=True)


def one_slice():
    image = patient()
    return Image(image.data[::2, ::2, 150], np.diag([2, 2, 1]))


def flipped():
    image, mirror = patient(), np.diag([-1.0, 1, -1, 1])
    mirror[[0, 2], 3] = 255
    return Image(image.data[::-1, :, ::-1], image.affine @ mirror)


def moved(scale, shift):
    """The patient's tumor on the atlas's grid. `shift` is in voxels."""
    data, zoom = patient().data, np.array([240, 240, 155]) / 256
    center = np.array([90, 150, 150])
    offset = center - (center * zoom + shift) / (zoom * scale)
    return ndimage.affine_transform(
        data * (data < 5), 1 / (zoom * scale), offset, (240, 240, 155), order=0
    )


def in_atlas(labels):
    return {"segmentation": Image(labels, patient().affine), "tissue": atlas()}


def from_brats(name):
    segmentation = dp.io.read_image(data_file(f"tumor/brats-{name}-seg.nii.gz"), labels=True)
    return {"segmentation": segmentation, "tissue": atlas()}


def synthetic(length, growth, times=(1.0,)):
    """Grown from one seed on the atlas's 1 mm grid, with 40 time steps for each scan."""
    tissue, part = atlas(), np.s_[40:140, 55:165, 50:145]
    brain = brain_in(tissue.data[part], 1.0)
    offsets = np.moveaxis(np.indices(brain.grid.shape), 0, -1) - SEED + [p.start for p in part]
    density, scans = 0.5 * np.exp(-np.sum(offsets**2, axis=-1) / (2 * 2.0**2)), []
    for span in np.diff([0, *times]):
        density = tumor.simulate(brain, density, length**2 * growth, growth, span, num_steps=40)
        labels = np.zeros(tissue.shape, np.uint8)
        labels[part] = np.select([density >= 0.7, density >= 0.2], [4, 2])
        scans.append(Image(labels, tissue.affine))
    later = {"second": scans[1], "interval": 400 * (times[1] - 1)} if len(times) > 1 else {}
    return {"segmentation": scans[0], "tissue": tissue, **later}


CASES = {
    "patient": lambda: {"segmentation": patient()},
    "flipped": lambda: {"segmentation": flipped()},
    "slice": lambda: {"segmentation": one_slice()},
    "brats-a": lambda: from_brats("a"),
    "brats-b": lambda: from_brats("b"),
    "atlas": lambda: in_atlas(moved(1, 0)),
    "small": lambda: in_atlas(moved(0.45, [15, -30, -5])[::-1]),
    "over-ventricles": lambda: in_atlas(moved(0.8, [25, -20, -10])),
    "two-foci": lambda: in_atlas(
        np.maximum(moved(0.6, [5, 10, 0]), moved(0.4, [5, -70, -15])[::-1])
    ),
    "edema-only": lambda: in_atlas(2 * (moved(0.7, [15, -20, -10]) > 0)),
    "length-1.5": lambda: synthetic(1.5, 11.0),
    "length-3": lambda: synthetic(3.0, 7.5),
    # The age is 400 days, so the growth rate is 0.02 and the diffusivity 0.08 per day.
    "two-scans": lambda: synthetic(2.0, 8.0, (1.0, 1.25)),
}


def main():
    options = arguments(
        __doc__, lambda p: p.add_argument("--cases", nargs="+", choices=CASES), x64=False
    )
    small, results = {"max_cells": 500, "max_seeds": 1} if options.quick else {}, {}
    for name in options.cases or (["slice"] if options.quick else CASES):
        given, began = CASES[name](), time.perf_counter()
        fit = tumor.fit(**given, **small)
        results[name] = {
            "converged": fit.converged,
            "dice": fit.dice,
            "volume / segmented": {
                key: fit.volumes[key].value / given
                for key, given in fit.segmented_volumes.items()
                if given
            },
            "parameters": fit.parameters,
            "seeds": len(fit.seeds),
            "foci": len(fit.origins),
            "initial_mass_fraction": fit.initial_mass_fraction,
            "notes": fit.notes,
            "seconds": time.perf_counter() - began,
            "peak_gb_so_far": gigabytes(resource.getrusage(resource.RUSAGE_SELF)),
        }
        print(name, results[name], flush=True)
        jax.clear_caches()
    record(options, results)


if __name__ == "__main__":
    main()
