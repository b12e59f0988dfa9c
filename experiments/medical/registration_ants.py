"""`difphys register` against ANTsPy's default SyN and Greedy, on NIREP brains at full size.

Each is timed as a whole process that reads the images and writes its results, on all cores. Each
writes the warped image and both fields. Labels are warped afterwards, by the nearest voxel.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import difphys as dp
from difphys import registration
from experiments._command import difphys
from experiments._common import arguments, gigabytes, record
from experiments.medical import _ants
from experiments.medical._registration_data import nirep_file, show

ANTS_REGISTER = """
import sys, ants
fixed, moving = map(ants.image_read, sys.argv[1:3])
result = ants.registration(fixed, moving, "SyN", outprefix=sys.argv[3] + "/")
ants.image_write(result["warpedmovout"], sys.argv[3] + "/warped.nii.gz")
"""
ANTS_WARP = """
import sys, ants
fixed, labels = map(ants.image_read, sys.argv[1:3])
maps = [sys.argv[3] + name for name in ("/1Warp.nii.gz", "/0GenericAffine.mat")]
warped = ants.apply_transforms(fixed, labels, maps, interpolator="nearestNeighbor")
ants.image_write(warped, sys.argv[3] + "/labels.nii.gz")
"""
# The settings of Greedy's quick start for brains of one modality.
GREEDY = """
import os, sys
from picsl_greedy import Greedy3D
fixed, moving, labels, out = sys.argv[1:]
start = f"-threads {os.cpu_count()} -V 0 "
pair = start + f"-i {fixed} {moving} -m NCC 2x2x2 -n 100x50x10 "
maps = f"-r {out}/warp.nii.gz {out}/affine.txt"
if labels == "-":
    Greedy3D().execute(pair + f"-a -ia-image-centers -o {out}/affine.txt")
    Greedy3D().execute(pair + f"-it {out}/affine.txt -o {out}/warp.nii.gz -oinv {out}/back.nii.gz")
    Greedy3D().execute(start + f"-rf {fixed} -rm {moving} {out}/warped.nii.gz {maps}")
else:
    Greedy3D().execute(start + f"-rf {fixed} -ri NN -rm {labels} {out}/labels.nii.gz {maps}")
"""


def flags(parser):
    _ants.add_flag(parser)
    parser.add_argument("--subjects", nargs="+", default=["na02", "na03"])
    parser.add_argument("--presets", nargs="+", default=list(registration.PRESETS))


def labels(path):
    return dp.io.read_image(path, labels=True)


def mean_dice(fixed, warped):
    return float(np.mean(list(registration.dice(fixed, warped).values())))


def with_ants(options, files, folder):
    began = time.perf_counter()
    usage = _ants.run(options, ANTS_REGISTER, *files[:2], folder)
    seconds = time.perf_counter() - began
    _ants.run(options, ANTS_WARP, *files[2:], folder)
    dice = mean_dice(labels(files[2]), labels(folder / "labels.nii.gz"))
    return {"dice": dice, "seconds": seconds, "GB": gigabytes(usage)}


def with_greedy(options, files, folder):
    began = time.perf_counter()
    usage = _ants.run(options, GREEDY, *files[:2], "-", folder)
    seconds = time.perf_counter() - began
    _ants.run(options, GREEDY, *files[:2], files[3], folder)
    dice = mean_dice(labels(files[2]), labels(folder / "labels.nii.gz"))
    return {"dice": dice, "seconds": seconds, "GB": gigabytes(usage)}


def with_difphys(options, preset, files, folder):
    out, cache = folder / "out", folder / f"cache-{preset}"
    command = ["register", *files[:2], "--preset", preset]
    if options.quick:
        cold = warm = difphys(
            options, out, *command, "--no-affine", "--levels", 1, "--distance", "correlation"
        )
    else:
        cold, warm = (difphys(options, out, *command, cache=cache) for _ in range(2))
    forward, inverse = (dp.io.read_field(out / f"{n}.nii.gz") for n in ("displacement", "inverse"))
    fixed = dp.io.read_image(files[0])
    points = (
        3 * np.argwhere(fixed.data[::3, ::3, ::3]) @ fixed.affine[:3, :3].T + fixed.affine[:3, 3]
    )
    returned = registration.warp_points(registration.warp_points(points, forward), inverse)
    warped = registration.warp_image(labels(files[3]), forward, labels=True)
    return {
        "dice": mean_dice(labels(files[2]), warped),
        "seconds": warm["wall_seconds"],
        "seconds from cold": cold["wall_seconds"],
        "GB": max(cold["peak_gigabytes"], warm["peak_gigabytes"]),
        "least determinant": warm["jacobian_min"],
        "round trip in mm": float(np.nanmean(np.linalg.norm(returned - points, axis=1))),
    }


def shrunk(path, folder):
    image = dp.io.read_image(path)
    small = dp.grid.Image(image.data[::12, ::12, ::12], image.affine @ np.diag([12, 12, 12, 1]))
    dp.io.write_image(folder / path.name, small)
    return folder / path.name


if __name__ == "__main__":
    options, results = arguments(__doc__, flags, x64=False), {}
    has_ants, has_greedy = _ants.is_installed(options), _ants.is_installed(options, "picsl_greedy")
    for subject in options.subjects[: 1 if options.quick else None]:
        with tempfile.TemporaryDirectory() as name:
            files = [nirep_file(n + end) for end in ("", "_seg") for n in ("na01", subject)]
            if options.quick:
                files = [shrunk(path, Path(name)) for path in files]
            if has_ants:
                results[f"{subject}, ANTs"] = ants = with_ants(options, files, Path(name))
                show(f"{subject}, ANTs", ants)
            if has_greedy:
                results[f"{subject}, Greedy"] = with_greedy(options, files, Path(name))
                show(f"{subject}, Greedy", results[f"{subject}, Greedy"])
            for preset in options.presets[: 1 if options.quick else None]:
                row = with_difphys(options, preset, files, Path(name))
                if has_ants:
                    row["time / ANTs"] = row["seconds"] / ants["seconds"]
                results[f"{subject}, {preset}"] = row
                show(f"{subject}, {preset}", row)
    missing = {_ants.MISSING: has_ants, _ants.NO_GREEDY: has_greedy}
    record(options, results, skipped=[peer for peer, found in missing.items() if not found])
