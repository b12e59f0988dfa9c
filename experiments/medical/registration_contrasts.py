"""`difphys register` with no options on unlike contrasts: two stains, and T2 to T1 of one head."""

import numpy as np

import difphys as dp
from experiments._command import difphys
from experiments._common import arguments, data_file, record

LANDMARKS = 69  # the rows that both tables share


def left_by(source, target, rigid):
    """The mean distance that the best rigid or affine map leaves between two sets of points."""
    source, target = source - source.mean(axis=0), target - target.mean(axis=0)
    if rigid:
        left, _, right = np.linalg.svd(source.T @ target)
    matrix = left @ right if rigid else np.linalg.lstsq(source, target)[0]
    return np.linalg.norm(source @ matrix - target, axis=1).mean()


def register(options, name, files, points):
    """What was chosen, and where the fixed image's points go."""
    quick = "--transform", "rigid", "--distance", "self-similarity"
    run = difphys(options, options.out / name, "register", *files, *quick * options.quick)
    field = dp.io.read_field(options.out / name / "displacement.nii.gz")
    found = {key: run["settings"][key] for key in ("distance", "beta")}
    return found | {"seconds": run["wall_seconds"]}, dp.registration.warp_points(points, field)


def kidney(options):
    files = [
        data_file(f"registration/histology/Rat-Kidney_{s}.jpg") for s in ("HE", "PanCytokeratin")
    ]
    tables = (np.loadtxt(f.with_suffix(".csv"), delimiter=",", skiprows=1) for f in files)
    fixed, moving = (-table[:LANDMARKS, 1:] for table in tables)
    found, moved = register(options, "kidney", files, fixed)
    apart = np.linalg.norm(moved - moving, axis=1).mean()
    return found | {"pixels apart": apart, "by the best affine map": left_by(fixed, moving, False)}


def head(options):
    files = [data_file(f"registration/head/{contrast}.nii.gz") for contrast in ("t1", "t2")]
    fixed = dp.io.read_image(files[0])
    inside = np.argwhere(fixed.data > 0.15 * np.percentile(fixed.data, 99))
    points = inside @ fixed.affine[:3, :3].T + fixed.affine[:3, 3]
    found, moved = register(options, "head", files, points)
    return found | {"millimeters from rigid": left_by(points, moved, True)}


if __name__ == "__main__":
    options = arguments(__doc__, x64=False)
    results = {case.__name__: case(options) for case in (kidney, head)[: 1 if options.quick else 2]}
    print(results)
    record(options, results)
