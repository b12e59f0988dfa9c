"""`--map` from cold, on 256 x 256 x 30 stacks with 2 % noise that come from a finer grid."""

import numpy as np
import tifffile

from experiments._command import difphys
from experiments._common import arguments, record
from experiments.frap._frap_stacks import PIXEL, map_interval, with_inclusion, with_noise

OUTSIDE = 2.0
CASES = {  # the inclusion's contrast, the bleach's shape and the prior
    "inclusion": (5, "disc", "total-variation"),
    "uniform": (1, "disc", "total-variation"),
    "gaussian": (5, "gaussian", "total-variation"),
    "stripes": (5, "stripes", "total-variation"),
    "smooth": (5, "disc", "smooth"),
}


def study(options, folder, contrast, bleach, prior):
    size, frames = (32, 8) if options.quick else (256, 30)
    clean, inclusion, bleached = with_inclusion(contrast, size, frames, bleach, OUTSIDE)
    tifffile.imwrite(stack := folder.with_suffix(".tif"), with_noise(clean, 0))
    flags = ["--pixel-size", PIXEL, "--dt", map_interval(size), "--map", "--prior", prior]
    if options.quick:
        flags += ["--mobile-fraction", 1, "--boundary", "open"]
    result = difphys(options, folder, "frap", stack, *flags)
    values = tifffile.imread(folder / "diffusivity.tif")
    figures = {"shown of the bleached area": np.isfinite(values[bleached]).mean()}
    if contrast == 1:
        figures["largest error (%)"] = 100 * np.nanmax(np.abs(values / OUTSIDE - 1))
    else:
        found = values < OUTSIDE / np.sqrt(contrast)
        figures["Dice"] = 2 * np.sum(found & inclusion) / (found.sum() + inclusion.sum())
        for name, part, truth in (
            ("inside", inclusion, OUTSIDE / contrast),
            ("outside", ~inclusion, OUTSIDE),
        ):
            figures[f"median {name} (%)"] = 100 * (np.nanmedian(values[part]) / truth - 1)
            figures[f"mean {name} (%)"] = 100 * (np.nanmean(values[part]) / truth - 1)
    return figures | {"seconds": result["wall_seconds"]}


if __name__ == "__main__":
    options = arguments(
        __doc__, lambda p: p.add_argument("cases", nargs="*", help=", ".join(CASES))
    )
    names = options.cases or list(CASES)[: 1 if options.quick else None]
    results = {name: study(options, options.out / name, *CASES[name]) for name in names}
    for name, figures in results.items():
        print(f"{name}:", ", ".join(f"{key} {value:.3g}" for key, value in figures.items()))
    record(options, results)
