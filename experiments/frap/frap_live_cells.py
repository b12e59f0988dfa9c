"""What live cells bring: few photons that saturate, drift, moving neighbors, and binding."""

import dataclasses

import numpy as np
from scipy import ndimage

import difphys as dp
from experiments._common import arguments, data_file, record
from experiments.frap._frap_stacks import PIXEL, confocal, in_nucleus, photographed, with_binding

# The free diffusivity, k_on and k_off, and the seconds between frames.
REGIMES = {
    "diffusion-limited": (10.0, 400.0, 100.0, 0.1),
    "mixed": (5.0, 1.0, 0.5, 0.15),
    "reaction-limited": (30.0, 0.03, 0.02, 2.0),
}


def saturated(share, drift=0.0):
    frames = confocal(in_nucleus(), 0, saturated=share)
    if drift:
        moves = np.rint(np.linspace(0, drift, len(frames))).astype(int)
        frames = np.pad(frames, ((0, 0), (8, 8), (8, 8)))
        frames = np.stack(
            [ndimage.shift(f, (n, -n), order=0) for f, n in zip(frames, moves, strict=True)]
        )
    fit = dp.frap.fit_images(frames, PIXEL, dt=0.05, tradeoff=False)
    return {"converged": fit.converged, **dataclasses.asdict(fit.regions[0]), "true": 1.5}


def binding(diffusivity, k_on, k_off, dt, frames=80, size=64):
    clean = with_binding(diffusivity, k_on, k_off, dt * np.arange(frames), size)
    fit = dp.frap.fit_images(photographed(clean, 0, 2000), PIXEL, dt=dt, binding=True)
    truth = {"diffusivity": diffusivity, "k_on": k_on, "k_off": k_off}
    truth["effective_diffusivity"] = diffusivity * k_off / (k_on + k_off)
    found = {name: getattr(fit.binding, name)._asdict() | {"true": x} for name, x in truth.items()}
    return found | {"converged": fit.converged}


def droplet(number):
    """The files give neither a pixel size nor times, so the units are pixels and frames."""
    frames = dp.io.read_series(data_file(f"frap/droplets/droplet_0{number}.tif")).frames
    fit = dp.frap.fit_images(frames, 1.0, dt=1.0, tradeoff=False)
    return {
        "first frame": fit.sample.first,
        "row and column": np.argwhere(fit.sample.bleach.area).mean(axis=0).tolist(),
        "radius": fit.sample.bleach.radius,
        "diffusivity": fit.regions[0].diffusivity,
        "residual": fit.structure.size,
        "converged": fit.converged,
    }


CASES = {
    "saturated-1": lambda: saturated(0.01),
    "saturated-15": lambda: saturated(0.15),
    "drifting": lambda: saturated(0.01, drift=6),
    **{name: lambda given=given: binding(*given) for name, given in REGIMES.items()},
    **{f"droplet-{n}": lambda n=n: droplet(n) for n in range(1, 5)},
}

if __name__ == "__main__":
    options = arguments(
        __doc__, lambda p: p.add_argument("cases", nargs="*", help="by default all")
    )
    results = {}
    for name in options.cases or (["saturated-1"] if options.quick else CASES):
        results[name] = CASES[name]()
        print(name, results[name], flush=True)
    record(options, results)
