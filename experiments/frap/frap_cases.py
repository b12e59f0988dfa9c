"""The four cases of the FRAP paper by its own method, with its Figures 4.1 to 4.9.

As in the paper: two frames, one backward Euler step, a start of 10, Newton's method on the KKT
system, and proximal rounds with gamma = 1e-5 until no coefficient moves by 1 % of its start.
"""

import warnings

import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from experiments._common import arguments, record
from experiments.frap._frap_data import NAMES, Case, published

PAPER_ROUNDS = {"spot": 6, "layered": 3, "filaments": 10}
PAPER_FIRST_ROUND = {"spot": "27.4, 6.79"}


def rank_deficient():
    """Three regions, of which the last lies where the concentration stays flat.

    The paper's data for this case are not published, so they are simulated.
    """
    mesh = dp.fem.rectangle(96, 24, size=(160, 40))
    spots = [np.linalg.norm(mesh.centers - center, axis=1) < 7 for center in ([26, 24], [145, 20])]
    mesh = mesh.with_regions(1 + spots[0] + 2 * spots[1])
    bleached = 1 - 0.9 * np.exp(-np.sum((mesh.points - [16, 18]) ** 2, axis=1) / 80)
    truth = np.array([29.0, 15.0, 5.0])
    frames = dp.frap.simulate(mesh, bleached, [0, 1], truth, time_stepping="backward-euler")
    return Case(mesh, frames, {"dt": 1}, truth)


def by_rounds(experiment):
    """The result, and the coefficients at the start and after each round."""
    rounds = [experiment.start(10)]

    def watch(params, entry):
        if entry["round"] < len(rounds):
            return False
        rounds.append(np.asarray(params))
        return np.abs(rounds[-1] - rounds[-2]).max() < 0.01 * rounds[0][0]

    method = dp.BlockKKT(proximal=1e-5, decay=1.0)
    with warnings.catch_warnings(action="ignore", category=dp.ConvergenceWarning):
        result = dp.minimize(experiment.problem, rounds[0], method, callback=watch)
    return result, np.array(rounds)


def draw(name, case, experiment, result, rounds):
    figure = Figure(figsize=(15, 7), layout="constrained")
    regions, *fields, newton, proximal = figure.subplots(2, 4).ravel()
    figure.suptitle(name)
    history = result.history
    newton.semilogy([entry["objective"] for entry in history], "o-", label="misfit")
    newton.semilogy([entry["gradient_norm"] for entry in history], "s-", label="its gradient")
    for step in np.flatnonzero(np.diff([entry["round"] for entry in history])):
        newton.axvline(step + 1, color="0.85", zorder=0)
    newton.set(xlabel="Newton step (a line ends each round)")
    proximal.plot(rounds / case.truth, "o-", label=[f"region {n}" for n in experiment.names])
    proximal.set(xlabel="round", ylabel="estimate / truth", yscale="log")
    for axes in (newton, proximal):
        axes.legend()
        axes.xaxis.get_major_locator().set_params(integer=True)
    triangles = *case.mesh.points.T, case.mesh.cells["triangle"]
    regions.tripcolor(*triangles, facecolors=case.mesh.regions, cmap="Set2", edgecolors="face")
    regions.set(title="regions", aspect="equal")
    first, second = (case.frames[:2] - case.frames[:2].min()) / np.ptp(case.frames[:2])
    shown = {
        "u1, scaled": first,
        "u2, scaled": second,
        "data: u2 - u1": second - first,
        "fit: u - u1": result.state[1] - result.state[0],
        "multiplier": result.adjoint[1],
    }
    for axes, (title, values) in zip(fields, shown.items(), strict=True):
        limit = np.abs(values).max()
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if values.min() < 0 else {}
        image = axes.tripcolor(*triangles, values, shading="gouraud", **style)
        axes.set(title=title, aspect="equal", xlabel="x (um)", ylabel="y (um)")
        figure.colorbar(image, shrink=0.7)
    return figure


def run(name, case, out):
    experiment = case.experiment()
    result, rounds = by_rounds(experiment)
    draw(name, case, experiment, result, rounds).savefig(out / f"{name}.png", dpi=110)
    fit = dp.frap.fit(case.mesh, case.frames[:2], time_stepping="backward-euler", **case.options)
    undetermined = [region.label for region in fit.regions if not region.identifiable]
    with np.printoptions(precision=4, suppress=True):
        print(f"{name}: truth {case.truth}")
        print(f"  round 1 (paper: {PAPER_FIRST_ROUND.get(name, 'not given')}) {rounds[1]}")
        print(
            f"  round {len(rounds) - 1} (paper: {PAPER_ROUNDS.get(name, 'not given')}) {rounds[-1]}"
        )
        print(f"  default method {np.asarray(fit.result.params)}; not determined: {undetermined}")
    return {
        "truth": case.truth.tolist(),
        "rounds": rounds.tolist(),
        "default_method": fit.result.params.tolist(),
        "not_determined": undetermined,
    }


if __name__ == "__main__":
    options = arguments(__doc__)
    cases = {} if options.quick else {name: published(name) for name in NAMES}
    cases["rank-deficient"] = rank_deficient()
    record(options, {name: run(name, case, options.out) for name, case in cases.items()})
