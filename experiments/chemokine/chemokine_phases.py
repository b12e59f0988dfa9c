"""Figure 1 of Boiger et al.: the flow first reaches the manifold, and then descends along it."""

import numpy as np
from matplotlib.figure import Figure

import difphys as dp
from experiments._common import arguments, record
from experiments.chemokine._chemokine_data import TRUTH, paper_problem

RETRACTION = 300.0


def draw(result, columns, coverage, arrival):
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    plane, objective, residual = figure.subplots(1, 3)
    production = result.path["production"]
    line = np.array([0.8 * production.min(), 1.2 * production.max()])
    plane.plot(line, coverage * line, color="0.8", linewidth=6, label="Manifold")
    phases = {"Equilibration": np.s_[: arrival + 1], "Minimization": np.s_[arrival:]}
    for name, part in phases.items():
        plane.plot(production[part], columns["mean"][part], ".-", label=name, markersize=3)
        objective.plot(columns["time"][part], columns["objective"][part])
        residual.plot(columns["time"][part], columns["residual_norm"][part])
    plane.set(xlabel="Production", ylabel="Mean of u")
    plane.legend()
    objective.set(xscale="log", xlabel="Artificial time", ylabel="Objective")
    residual.set(
        xscale="log", yscale="log", xlabel="Artificial time", ylabel="Norm of the residual"
    )
    return figure


if __name__ == "__main__":
    options = arguments(__doc__)
    tissue, problem = paper_problem(9.0 if options.quick else 2.0)
    area = tissue.mass.sum()
    flow = dp.Flow(
        retraction=RETRACTION,
        initial_state=problem.model(TRUTH) / 2,
        accuracy=1e-4,
        track=lambda u, m: {"mean": tissue.mass @ u / area},
    )
    result = dp.minimize(problem, TRUTH | {"production": 1.0, "noise": 0.5}, flow)
    columns = {key: np.array([entry[key] for entry in result.history]) for key in result.history[0]}
    time, norm = columns["time"], columns["residual_norm"]
    arrival = int(np.argmax(norm < 0.01 * norm[0]))
    rate = -np.polyfit(time[:arrival], np.log(norm[:arrival]), 1)[0]
    print(
        f"The residual falls at the rate {rate:.4g}, for lambda = {RETRACTION:g}.", result.message
    )
    draw(result, columns, tissue.load.sum() / area, arrival).savefig(
        options.out / "figure-1.png", dpi=150
    )
    record(options, {"retraction": RETRACTION, "rate": rate, "converged": result.converged})
