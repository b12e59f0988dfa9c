"""The synthetic tumor of the paper's experiments, in a slice of an atlas."""

import jax
import numpy as np

import difphys as dp
from difphys import tumor
from difphys.grid import Grid
from experiments._common import data_file

DIFFUSIVITY, GROWTH = 15.0, 1.5  # mm^2 and 1 per unit of time
WIDTH = 3.0  # mm, of the basis
# Center, semi-axes, angle and height. Their profile is flatter than a Gaussian's.
FOCI = [
    ((33.3, 41.6), (8.0, 6.0), 0.5, 0.95),
    ((41.8, 67.1), (5.5, 7.0), -0.3, 0.8),
    ((58.4, 30.7), (6.5, 5.0), 1.1, 0.85),
]


def atlas():
    path = data_file("tumor/atlas-tissue.nii.gz")
    return dp.io.read_image(path, labels=True)


def brain_in(labels, spacing):
    return tumor.Brain(Grid(labels.shape, spacing), 1.0 * (labels == 3), 1.0 * (labels == 2))


def multifocal(quick):
    """The tissue, and the true densities at t = 0, 1 and 2. These are simulated with half the
    spacing and a fifth of the time step that the fit uses."""
    step = 2 if quick else 1
    labels = atlas().data[52:148:step, 56:164:step, 105]
    fine = brain_in(labels.repeat(2, 0).repeat(2, 1), step / 2)
    x, y = np.asarray(fine.grid.coordinates()) - step / 4
    initial = 0
    for (cx, cy), (a, b), angle, height in FOCI:
        z = (x - cx + 1j * (y - cy)) * np.exp(-1j * angle)
        initial += height * np.exp(-((((z.real / a) ** 2 + (z.imag / b) ** 2) / 2) ** 1.25))
    states = tumor.simulate(fine, initial, DIFFUSIVITY, GROWTH, 2, num_steps=80, save=[0, 40, 80])
    truth = np.asarray(states).reshape(3, len(labels), 2, -1, 2).mean(axis=(2, 4))
    return brain_in(labels, step), truth


def observe(truth, noise, seed):
    """The first two densities, with noise relative to their peak; and its standard deviation."""
    sigma = noise * truth[:2].max()
    return truth[:2] + sigma * np.random.default_rng(seed).standard_normal(truth[:2].shape), sigma


def assimilation(brain, data, sigma, threshold, basis=WIDTH):
    return tumor.Assimilation(
        brain, data, growth=GROWTH, threshold=threshold, noise=sigma, basis=basis, num_steps=8
    )


def method(setup):
    return dp.GaussNewton(
        preconditioner=setup.preconditioner, min_decrease=2e-5, max_krylov_iterations=15
    )


@jax.jit
def predict(setup, params):
    return setup.model(duration=2)(params)[:: setup.num_steps]


def errors(setup, params, truth):
    """Relative errors of the diffusivity, and of the density at t = 0, 1 and 2."""
    misfit = np.linalg.norm(predict(setup, params) - truth, axis=(1, 2))
    coefficient = abs(float(params["diffusivity"]) / DIFFUSIVITY - 1)
    return np.array([coefficient, *misfit / np.linalg.norm(truth, axis=(1, 2))])
