"""Do FRAP's 95 % intervals hold the truth? The layered cell, with 1 % noise on every frame."""

import numpy as np

import difphys as dp
from experiments._common import arguments, record
from experiments.frap._frap_data import published

if __name__ == "__main__":
    options = arguments(__doc__)
    case, runs = published("layered"), 3 if options.quick else 100
    fits = []
    for seed in range(runs):
        noise = np.random.default_rng(seed).normal(0, 0.01 * np.ptp(case.frames), case.frames.shape)
        fit = dp.frap.fit(case.mesh, case.frames + noise, dt=1, time_stepping="backward-euler")
        assert fit.converged
        fits.append([(region.diffusivity, region.std) for region in fit.regions])
    values, errors = np.moveaxis(fits, 2, 0)
    spread = values.std(axis=0, ddof=1)
    results = {
        "truth": case.truth,
        "intervals that hold it": np.sum(np.abs(values - case.truth) <= 1.96 * errors, axis=0),
        "standard error / spread": errors.mean(axis=0) / spread,
        "bias / spread": (values.mean(axis=0) - case.truth) / spread,
    }
    for name, row in results.items():
        print(f"{name:26}", "".join(f"{value:8.3g}" for value in row))
    record(options, {"runs": runs} | {name: row.tolist() for name, row in results.items()})
