"""Accuracy and intervals on stacks from closed forms, beside the classical half-time formula.

30 frames after the bleach, 200 photons per pixel, 20 % immobile, uneven light and 10 % fading. The
first frame follows the bleach at once, or one interval late.
"""

import numpy as np

import difphys as dp
from experiments._common import arguments, record
from experiments.frap._frap_stacks import PIXEL, closed_form, photographed

DIFFUSIVITY, MOBILE, DT = 2.0, 0.8, 0.5
# D t / r^2 at half recovery: Soumpasis's for a disc, and Axelrod's for a Gaussian's 1/e^2 radius.
CLASSICAL = {"gaussian": 0.25, "disc": 0.224}
CASES = ["gaussian", "gaussian-late", "disc", "disc-late"]


def study(case, quick):
    shape, *late = case.split("-")
    size, frames, dt, runs = (32, 8, DT / 4, 2) if quick else (128, 30, DT, 100)
    clean, radius = closed_form(shape, size, frames, dt, DIFFUSIVITY, MOBILE, dt * len(late))
    rows = []
    for seed in range(runs):
        fit = dp.frap.fit_images(photographed(clean, seed), PIXEL, dt=dt, tradeoff=False)
        assert fit.converged
        (region,), classical = fit.regions, CLASSICAL[shape] * radius**2 / fit.curve.half_time
        estimates = region.diffusivity, region.std, fit.mobile_fraction, fit.mobile_fraction_std
        ends = (fit.intervals[0], DIFFUSIVITY), (fit.mobile_fraction_interval, MOBILE)
        held = [low < truth < high for (low, high), truth in ends]
        rows.append((*estimates, *held, classical, fit.curve.diffusivity, fit.structure.notable))
        print(case, seed, *(f"{number:.5f}" for number in estimates), *held, flush=True)
    value, std, mobile, _, holds, holds_mobile, classical, measured, warned = np.transpose(rows)
    error = value / DIFFUSIVITY - 1
    return {
        "runs": runs,
        "mean error (%)": 100 * error.mean(),
        "largest error (%)": 100 * np.abs(error).max(),
        "runs within 3 %": np.sum(np.abs(error) < 0.03),
        "intervals that hold the coefficient": holds.sum(),
        "standard error / spread": std.mean() / value.std(ddof=1),
        "largest error of the mobile fraction": np.abs(mobile - MOBILE).max(),
        "intervals that hold the fraction": holds_mobile.sum(),
        "warnings of structure": warned.sum(),
        "half-time formula, true radius (%)": 100 * (classical.mean() / DIFFUSIVITY - 1),
        "half-time formula, measured radius (%)": 100 * (measured.mean() / DIFFUSIVITY - 1),
    }


if __name__ == "__main__":
    options = arguments(
        __doc__, lambda p: p.add_argument("shapes", nargs="*", help=", ".join(CASES))
    )
    shapes = options.shapes or CASES[: 1 if options.quick else None]
    results = {shape: study(shape, options.quick) for shape in shapes}
    print(f"{'':40}", *(f"{shape:>13}" for shape in shapes))
    for name in results[shapes[0]]:
        print(f"{name:40}", *(f"{results[shape][name]:13.3g}" for shape in shapes))
    record(options, results)
