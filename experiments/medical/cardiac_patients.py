"""Ten patients' labels, carried from end diastole to end systole and scored against the experts'.

`cardiac` sees the whole cine. ANTsPy's default SyN and our registration see the two frames.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import difphys as dp
from difphys import cardiac, registration
from experiments._command import difphys
from experiments._common import arguments, data_file, record
from experiments.medical import _ants

GROUPS = {
    "first four": ["acdc-021", "acdc-029", "acdc-061", "acdc-070"],
    "other four": ["acdc-023", "acdc-034", "acdc-063", "acdc-078"],
    "failing hearts": ["acdc-005", "sunnybrook-01"],
}
ANTS = """
import sys, ants
fixed, moving, labels = (ants.image_read(f"{sys.argv[1]}/{n}.nii") for n in range(3))
maps = ants.registration(fixed, moving, "SyN", outprefix=sys.argv[1] + "/map")["fwdtransforms"]
warped = ants.apply_transforms(fixed, labels, maps, interpolator="genericLabel")
ants.image_write(warped, sys.argv[1] + "/warped.nii")
"""


def with_ants(options, *images):
    with tempfile.TemporaryDirectory() as folder:
        for number, image in enumerate(images):
            dp.io.write_image(Path(folder, f"{number}.nii"), image)
        _ants.run(options, ANTS, folder)
        return dp.io.read_image(Path(folder, "warped.nii"), labels=True)


def with_registration(fixed, moving, labels):
    field = registration.register(fixed, moving).displacement
    return registration.warp_image(labels, field, labels=True)


def coarse(image):
    return dp.grid.Image(image.data[::3, ::3, ::3], image.affine @ np.diag([3, 3, 3, 1]))


def files(name):
    """The cine, and the frame and the labels at end diastole and at end systole."""
    folder = data_file(f"cardiac/{name}")
    if name.startswith("sunnybrook"):
        return folder / "dicom", (18, 7), [folder / f"{n}.nii.gz" for n in ("diastole", "systole")]
    return folder, (0, 1), sorted(folder.glob("*_gt.nii.gz"))


def study(name, options, ants):
    cine, (diastole, systole), paths = files(name)
    frames = dp.io.read_cine(cine)
    given, expert = (dp.io.read_image(path, labels=True) for path in paths)
    if options.quick:
        frames, given, expert = [coarse(frame) for frame in frames], coarse(given), coarse(expert)
    pair = frames[systole], frames[diastole], given
    began = time.perf_counter()
    fit = cardiac.fit(frames, given, diastole, **{"resolution": 8} if options.quick else {})
    seconds = time.perf_counter() - began
    carried = {"experts": expert, "no motion": given, "cardiac": fit.labels(systole)}
    if not options.quick:
        carried["register"] = with_registration(*pair)
    if ants:
        carried["ANTs SyN"] = with_ants(options, *pair)
    results = {}
    for method, labels in carried.items():
        dice = registration.dice(expert, labels)
        left, right = (np.sum(labels.data == n) / max(np.sum(given.data == n), 1) for n in (3, 1))
        results[method] = {
            "ejection fraction": 1 - left,
            "right ejection fraction": 1 - right if 1 in expert.data else None,
            "dice": {label: dice[label] for label in np.unique(expert.data)[1:].tolist()},
        }
    results["cardiac"] |= {
        "ejection fraction": fit.ejection_fraction,
        "right ejection fraction": fit.right_ejection_fraction,
        "longitudinal strain": fit.longitudinal_strain,
        "converged": fit.converged,
        "seconds": seconds,
    }
    for method, found in results.items():
        print(name, method, found, flush=True)
    return results


def means(patients):
    found = {}
    for method in list(patients[0])[1:]:
        errors = [
            p[method]["ejection fraction"] - p["experts"]["ejection fraction"] for p in patients
        ]
        found[method] = {
            "mean error": np.abs(errors).mean(),
            "largest error": np.abs(errors).max(),
            "dice": np.mean([p[method]["dice"][3] for p in patients]),
        }
    return found


if __name__ == "__main__":
    options = arguments(__doc__, _ants.add_flag, x64=False)
    groups = {"failing hearts": ["acdc-005"]} if options.quick else GROUPS
    ants, results = _ants.is_installed(options), {}
    # First, since a new process inherits the peak memory of this one.
    if not options.quick:
        cine, _, (labels, _) = files("acdc-029")
        run = difphys(options, options.out / "command", "cardiac", cine, "--labels", labels)
        results["two frames"] = {key: run[key] for key in ("wall_seconds", "peak_gigabytes")}
        print(results["two frames"])
    for group, names in groups.items():
        results |= {name: study(name, options, ants) for name in names}
        results[group] = means([results[name] for name in names])
        print(group, results[group])
    record(options, results, skipped=[] if ants else [_ants.MISSING])
