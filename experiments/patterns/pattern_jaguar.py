"""Figure 5.3 of Stoll, Pearson and Maini: a jaguar's coat as the target."""

import numpy as np
import PIL.Image
from matplotlib.figure import Figure

from difphys import patterns
from experiments._common import arguments, data_file, record

options = arguments(__doc__)
path = data_file("patterns/jaguar.webp")
coat = np.asarray(PIL.Image.open(path).convert("L"))[85:213, 280:408]
size = {"resolution": 7, "num_steps": 4} if options.quick else {}

figure, results = Figure(figsize=(9, 6.4), layout="constrained"), {}
for panels, nu in zip(figure.subplots(2, 3), (1e-7, 1e-8), strict=True):
    outcome = patterns.from_pictures(coat, cost=nu, **size)
    counts, error = outcome.krylov_iterations, outcome.relative_error
    results[f"{nu:g}"] = {
        "converged": outcome.result.converged,
        "relative_error": error,
        "iterations": counts,
    }
    print(f"nu {nu:g}: relative error {error:.3f}, {len(counts)} steps of {np.mean(counts):.1f}")
    for axes, name in zip(panels, ("target", "state", "controls"), strict=True):
        style = {"cmap": "RdBu_r"} if name == "controls" else {"cmap": "gray", "clim": (1, 2)}
        figure.colorbar(axes.imshow(getattr(outcome, name)[0][-1], **style), shrink=0.7)
        axes.set(title=f"{name.capitalize()}, nu = {nu:g}", xticks=[], yticks=[])
print("The paper, at nu = 1e-7: 8 steps of 20.5")
figure.supxlabel("Photograph: US Fish and Wildlife Service", fontsize=8)
figure.savefig(options.out / "jaguar.png", dpi=110)
record(options, results)
