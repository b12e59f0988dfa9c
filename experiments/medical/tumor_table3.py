"""Table 3, Figure 9 and the L-curve of Mang et al.: three foci, seen at t = 0 and 1 with noise.

For each threshold and noise level, the first seed's data place the basis and choose the weight of
the penalty by the L-curve. The errors are means over all seeds.
"""

import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from experiments._common import arguments, record
from experiments.medical import _tumor_data as case

NOISES = (0.01, 0.05, 0.1)
# The errors of the coefficient and at t = 0, 1 and 2, each for the three noise levels.
PAPER = {
    0.1: [(0.010, 0.023, 0.038), (0.097, 0.10, 0.11), (0.061, 0.066, 0.079), (0.055, 0.061, 0.074)],
    0.2: [(0.080, 0.080, 0.081), (0.10, 0.11, 0.12), (0.072, 0.078, 0.092), (0.066, 0.073, 0.087)],
    0.3: [(0.074, 0.065, 0.055), (0.12, 0.12, 0.14), (0.090, 0.096, 0.11), (0.085, 0.091, 0.11)],
    0.4: [(0.17, 0.17, 0.17), (0.13, 0.13, 0.14), (0.10, 0.10, 0.11), (0.094, 0.097, 0.11)],
}
START = case.DIFFUSIVITY / 3


def entry(brain, truth, threshold, noise, options):
    basis, weight, errors, converged = options.width, None, [], True
    for seed in range(1 if options.quick else 5):
        data, sigma = case.observe(truth, noise, seed)
        setup = case.assimilation(brain, data, sigma, threshold, basis)
        start, method = setup.start(START), case.method(setup)
        if weight is None:
            weights = 10.0 ** np.arange(1, -5.1, -1 if options.quick else -0.5) / sigma**2
            choice = dp.l_curve(setup.problem(1.0, "adjoint"), start, method, weights=weights)
            basis, weight, result = setup.basis, choice.weight, choice.result
            if (threshold, noise) == (0.2, 0.05):
                figure_9(brain, data, truth, case.predict(setup, result.params), options.out)
                l_curve(choice, options.out)
        else:
            result = dp.minimize(setup.problem(weight, "adjoint"), start, method)
        errors.append(case.errors(setup, result.params, truth))
        converged &= result.converged
    paper, mean = np.array(PAPER[threshold])[:, NOISES.index(noise)], np.mean(errors, axis=0)
    print(f"{threshold:9} {noise:5.0%}  {weight:8.3g}  {mean.round(3)}  paper {paper}", flush=True)
    return {
        "threshold": threshold,
        "noise": noise,
        "weight": weight,
        "converged": converged,
        "errors": mean.tolist(),
        "no_worse_than_paper": bool((mean <= paper).all()),
    }


def figure_9(brain, data, truth, predicted, out):
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    rows = {"Observed": [*data, truth[2]], "Fitted": predicted}
    for axes_row, (name, densities) in zip(figure.subplots(2, 3), rows.items(), strict=True):
        for t, (axes, density) in enumerate(zip(axes_row, densities, strict=True)):
            axes.imshow(brain.white + 0.6 * brain.gray, "gray", vmin=0, vmax=1.5)
            shown = np.clip(density * brain.inside, 0, 1)
            image = axes.imshow(shown, "inferno", vmin=0, vmax=1, alpha=np.minimum(5 * shown, 1))
            axes.contour(truth[t], [0.2], colors="w", linewidths=0.8)
            label = {"Observed": "True", "Fitted": "Predicted"}[name] if t == 2 else name
            axes.set(title=f"{label}, t = {t}", xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label="Density; the white line is the true 0.2")
    figure.savefig(out / "figure9.png", dpi=120)


def l_curve(choice, out):
    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(choice.losses, choice.penalties, "o-")
    chosen = choice.weights == choice.weight
    label = f"weight {choice.weight:.3g}"
    axes.plot(choice.losses[chosen], choice.penalties[chosen], "r*", ms=14, label=label)
    axes.set(xlabel="Loss", ylabel="Half the squared norm of the weights", title="L-curve")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("{x:g}")
    axes.legend()
    figure.savefig(out / "l-curve.png", dpi=120)


def main():
    def flags(parser):
        parser.add_argument("--thresholds", type=float, nargs="+", choices=PAPER, default=PAPER)
        parser.add_argument("--width", type=float, default=case.WIDTH, help="of the basis, in mm")

    options = arguments(__doc__, flags)
    brain, truth = case.multifocal(options.quick)
    cells = [(0.2, 0.05)] if options.quick else [(t, n) for t in options.thresholds for n in NOISES]
    print("threshold noise    weight  errors of k, and at t = 0, 1, 2")
    table = [entry(brain, truth, *cell, options) for cell in cells]
    record(options, {"mass_ratio": truth[2].sum() / truth[0].sum(), "table": table})


if __name__ == "__main__":
    main()
