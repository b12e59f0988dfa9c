"""Table 1 and Figure 3 of Boiger et al., and how often the intervals hold the truth."""

import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from experiments._common import arguments, record
from experiments.chemokine._chemokine_data import LOWER, NAMES, TRUTH, UPPER, image

PAPER = dict(zip(NAMES, (85.1, 0.236, 0.213, 0.0130, 0.0499), strict=True))


def flags(parser):
    parser.add_argument("--images", type=int, default=1, help="with different noise")


def draw(sources, data, fit):
    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = {"A. The vessel": sources, "B. Simulated data": data, "Fit": fit.predicted}
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        shown = axes.imshow(values, clim=(0, 1) if values is sources else (0, data.max()))
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, label="Intensity")
    return figure


if __name__ == "__main__":
    options = arguments(__doc__, flags)
    pixels, size = (24, 4.0) if options.quick else (128, 0.8)
    sources = dp.chemokine.vessel((pixels, pixels), size)
    estimates, intervals = [], []
    for seed in range(options.images):
        data = image(sources, size, seed=seed)
        search = {"num_starts": 4 if seed else 20}
        if options.quick:
            search = {"num_starts": 1, "method": dp.GaussNewton()}
        fit = dp.chemokine.fit(data, sources, size, **search)
        assert fit.converged
        if seed == 0:
            draw(sources, data, fit).savefig(options.out / "figure-3.png", dpi=110)
        estimates.append([fit.parameters[name] for name in NAMES])
        intervals.append([fit.intervals[name] for name in NAMES])

    truth, (low, high) = np.array(list(TRUTH.values())), np.moveaxis(intervals, 2, 0)
    held = (low <= truth) & (truth <= high)
    columns = {
        "true": truth,
        "paper": list(PAPER.values()),
        "estimate": estimates[0],
        "from": low[0],
        "to": high[0],
        "starts from": list(LOWER.values()),
        "starts to": list(UPPER.values()),
        "held": held.sum(axis=0),
        "or in 5 %": (held | (np.abs(estimates / truth - 1) <= 0.05)).sum(axis=0),
    }
    print(" " * 12, *(f"{title:>11}" for title in columns))
    for row, name in enumerate(NAMES):
        print(f"{name:12}", *(f"{column[row]:11.4g}" for column in columns.values()))
    results = {title: np.asarray(column).tolist() for title, column in columns.items()}
    record(options, {"images": options.images, "names": NAMES} | results)
