"""`difphys register` against ANTsPy's default SyN, on NIREP brains at full size.

Each is timed as a whole process that reads the images and writes its results, on all cores. ANTs
writes the warped image and both fields. Labels are warped afterwards, by the nearest voxel.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from _common import arguments, record
from _registration_data import nirep_file, show

import difphys as dp
from difphys.applications import registration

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


def flags(parser):
    parser.add_argument("--ants-python", default=sys.executable, help="an interpreter with antspyx")
    parser.add_argument("--subjects", nargs="+", default=["na02", "na03"])
    parser.add_argument("--presets", nargs="+", default=list(registration.PRESETS))


def run(*command, **environment):
    """The wall-clock seconds and the peak gigabytes of a process."""
    began = time.perf_counter()
    process = subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{command[:4]} ended with status {process.returncode}")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9


def labels(path):
    return dp.io.read_image(path, labels=True)


def mean_dice(fixed, warped):
    return float(np.mean(list(registration.dice(fixed, warped).values())))


def with_ants(python, files, folder):
    threads = {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": str(os.cpu_count())}
    seconds, memory = run(python, "-c", ANTS_REGISTER, *files[:2], folder, **threads)
    run(python, "-c", ANTS_WARP, *files[2:], folder, **threads)
    dice = mean_dice(labels(files[2]), labels(folder / "labels.nii.gz"))
    return {"dice": dice, "seconds": seconds, "GB": memory}


def with_difphys(preset, files, folder):
    out, cache = folder / "out", str(folder / f"cache-{preset}")
    command = [sys.executable, "-m", "difphys", "register", *files[:2], "--preset", preset]
    cold, warm = (
        run(*command, "--out", out, "--overwrite", JAX_COMPILATION_CACHE_DIR=cache)
        for _ in range(2)
    )
    forward, inverse = (dp.io.read_field(out / f"{n}.nii.gz") for n in ("displacement", "inverse"))
    fixed = dp.io.read_image(files[0])
    points = (
        3 * np.argwhere(fixed.data[::3, ::3, ::3]) @ fixed.affine[:3, :3].T + fixed.affine[:3, 3]
    )
    returned = registration.warp_points(registration.warp_points(points, forward), inverse)
    warped = registration.warp_image(labels(files[3]), forward, labels=True)
    return {
        "dice": mean_dice(labels(files[2]), warped),
        "seconds": warm[0],
        "seconds from cold": cold[0],
        "GB": max(cold[1], warm[1]),
        "least determinant": json.loads((out / "result.json").read_text())["jacobian_min"],
        "round trip in mm": float(np.nanmean(np.linalg.norm(returned - points, axis=1))),
    }


def shrunk(path, folder):
    image = dp.io.read_image(path)
    small = dp.grid.Image(image.data[::6, ::6, ::6], image.affine @ np.diag([6, 6, 6, 1]))
    dp.io.write_image(folder / path.name, small)
    return folder / path.name


if __name__ == "__main__":
    options, results = arguments(__doc__, flags), {}
    for subject in options.subjects[: 1 if options.quick else None]:
        with tempfile.TemporaryDirectory() as name:
            files = [nirep_file(n + end) for end in ("", "_seg") for n in ("na01", subject)]
            if options.quick:
                files = [shrunk(path, Path(name)) for path in files]
            results[f"{subject}, ANTs"] = ants = with_ants(options.ants_python, files, Path(name))
            show(f"{subject}, ANTs", ants)
            for preset in options.presets[: 1 if options.quick else None]:
                row = with_difphys(preset, files, Path(name))
                row["time / ANTs"] = row["seconds"] / ants["seconds"]
                results[f"{subject}, {preset}"] = row
                show(f"{subject}, {preset}", row)
    record(options, results)
