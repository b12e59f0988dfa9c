"""The paper's parameters and ranges, and images from a solver that shares nothing with the fit."""

import numpy as np
from scipy import fft
from scipy.stats import qmc

import difphys as dp

NAMES = ("diffusivity", "production", "binding", "background", "noise")
TRUTH = dict(zip(NAMES, (85.0, 0.24, 0.21, 0.013, 0.05), strict=True))
LOWER = dict(zip(NAMES, (1.5e-2, 4.5e-5, 2.5e-3, 2.5e-3, 2.5e-3), strict=True))
UPPER = dict(zip(NAMES, (2.5e4, 20.0, 3.0, 1.0, 3.0), strict=True))
SHAPE = (92, 94)  # pixels of one micrometer


def image(sources, pixel_size, params=TRUTH, seed=0, refinement=8):
    """By a cosine series on a grid that is finer than the pixels. No noise without a `seed`."""
    fine = np.kron(sources, np.ones((refinement, refinement)))
    down, across = (np.pi * np.arange(n) * refinement / (n * pixel_size) for n in fine.shape)
    symbol = 1 + params["diffusivity"] * (down[:, None] ** 2 + across**2)
    u = fft.idctn(fft.dctn(params["production"] * fine) / symbol)
    bound = (u / (1 + u)).reshape(len(sources), refinement, -1, refinement).mean(axis=(1, 3))
    clean = params["background"] + params["binding"] * bound
    if seed is None:
        return clean
    return clean * np.random.default_rng(seed).lognormal(0, params["noise"], clean.shape)


def paper_flow(retraction=1e7, **options):
    """The paper's settings. The state starts at zero, off the manifold."""
    options |= {"retraction": retraction, "retract_along": "residual", "initial_state": 0.0}
    return dp.Flow("gradient", **options)


def draw_starts(count, seed=0):
    """A Latin hypercube in the logarithms of the paper's ranges."""
    low, high = (np.array(list(side.values())) for side in (LOWER, UPPER))
    points = low * (high / low) ** qmc.LatinHypercube(5, rng=seed).random(count)
    return [dict(zip(NAMES, point, strict=True)) for point in points]


def reaches(objectives, best):
    """The paper's measure of success."""
    return np.asarray(objectives) - best <= 1e-5 * abs(best)


def paper_problem(cell_size=2.0):
    """The tissue and the problem. Cells of two micrometers make 2,162 elements."""
    sources = dp.chemokine.vessel(SHAPE, 1.0)
    tissue = dp.chemokine.Tissue(sources, 1.0, cell_size)
    return tissue, dp.chemokine.problem(tissue, image(sources, 1.0)).prepare(TRUTH)
