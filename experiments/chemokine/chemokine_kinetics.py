"""The production doubles in a steady tissue. A fit to both phases also finds the decay rate."""

import jax
import numpy as np

import difphys as dp
from difphys import chemokine
from experiments._common import arguments, record
from experiments.chemokine._chemokine_data import TRUTH

KNOWN = {"binding_rate": 0.2, "unbinding_rate": 0.1, "stimulus": 2, "time_stepping": "midpoint"}
TRUE = TRUTH | {"decay": 0.01}
SECONDS, FRAMES = 720, 9  # the first is the steady state
PIXELS, PIXEL_SIZE = 160, 0.5


def movie(states, m, tissue):
    return jax.vmap(lambda state: chemokine.intensity(state, m, tissue))(states)


def experiment(cell_size, steps_per_frame):
    tissue = chemokine.Tissue(chemokine.vessel((PIXELS,) * 2, PIXEL_SIZE), PIXEL_SIZE, cell_size)
    steps = (FRAMES - 1) * steps_per_frame
    frames = range(0, steps + 1, steps_per_frame)
    return tissue, chemokine.evolution(tissue, SECONDS / steps, steps, save=frames, **KNOWN)


if __name__ == "__main__":
    options = arguments(__doc__)
    cell_size, steps = (14.0, 1) if options.quick else (2.0, 2)
    # The data come from cells half as large and steps a third as long.
    tissue, model = experiment(cell_size, steps) if options.quick else experiment(1.0, 3 * steps)
    clean = movie(model(TRUE), TRUE, tissue)
    data = clean * np.random.default_rng(0).lognormal(0, TRUE["noise"], clean.shape)

    tissue, model = experiment(cell_size, steps)
    loss = dp.LogNormalLikelihood(movie, data, lambda m: m["noise"], args=tissue)
    start = {name: value * 3.0 ** (-1) ** k for k, (name, value) in enumerate(TRUE.items())}
    result = dp.minimize(dp.Problem(model, loss, positive=True), start, dp.Flow(initial_state=0.0))
    errors = {name: float(result.params[name] / TRUE[name] - 1) for name in TRUE}
    print(result.message)
    for name, error in errors.items():
        print(f"{name:12} {TRUE[name]:8.3g} {result.params[name]:10.4g} {error:+8.1%}")
    record(options, {"converged": result.converged, "relative_errors": errors})
