"""A beating phantom with a weak segment: the fit beside the motion in closed form."""

import numpy as np
from matplotlib.figure import Figure

from difphys import cardiac
from difphys.grid import Image
from experiments._common import arguments, record


def flags(parser):
    parser.add_argument("--fractions", type=float, nargs="+", default=[0.6, 0.3])
    parser.add_argument("--seed", type=int, default=1)


def slices(image, stride):
    thinning = np.diag([1, 1, stride, 1])
    thinning[2, 3] = stride - 1
    return Image(image.data[..., stride - 1 :: stride], image.affine @ thinning)


def main():
    options = arguments(__doc__, flags, x64=False)
    figure, results = Figure(figsize=(10, 3.5), layout="constrained"), {}
    curves, bars = figure.subplots(1, 2)
    for number, fraction in enumerate(options.fractions[: 1 if options.quick else None]):
        size = {"frames": 2, "pixel_size": 4.0} if options.quick else {}
        truth = cardiac.phantom(fraction, seed=options.seed, **size)
        stride, mesh = (3, {"resolution": 8}) if options.quick else (1, {})
        labels, *frames = (slices(image, stride) for image in (truth.labels, *truth.frames))
        fit, wall = cardiac.fit(frames, labels, **mesh), labels.data == 2
        misses = [
            (fit.displacement(t) - truth.displacement(t)[..., stride - 1 :: stride])[:, wall]
            for t in range(1, len(frames))
        ]
        errors = np.linalg.norm(misses, axis=1).mean(axis=1) / truth.labels.spacing[0]
        strain = [-segment.circumferential_strain[fit.end_systole] for segment in fit.segments]
        stress = [segment.active_stress[fit.end_systole] for segment in fit.segments]
        results[f"{fraction:g}"] = {
            "converged": fit.converged,
            "ejection fraction": fit.ejection_fraction,
            "longitudinal strain": fit.longitudinal_strain,
            "mean error in the wall (pixels)": errors.mean(),
            "in the worst frame": errors.max(),
            "weak segment": truth.weak_segment,
            "least strain": int(np.argmin(strain)) + 1,
            "least stress": int(np.nanargmin(np.r_[stress, np.inf])) + 1,
            "smallest Jacobian": fit.smallest_jacobian,
        }
        print(fraction, results[f"{fraction:g}"])
        curves.plot(truth.volumes, color=f"C{number}", label=f"true, ejecting {fraction:.0%}")
        curves.plot(fit.volumes, "o", color=f"C{number}", label="fitted")
        bars.bar(np.arange(1, 17) + 0.4 * number - 0.2, 100 * np.array(strain), 0.4)
    curves.set(xlabel="Frame", ylabel="Volume (ml)")
    curves.legend()
    bars.set(xlabel="Segment", ylabel="Circumferential shortening (%)", xticks=range(1, 17))
    figure.savefig(options.out / "phantom.png", dpi=110)
    record(options, results)


if __name__ == "__main__":
    main()
