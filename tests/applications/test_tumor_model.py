"""The growth model, and the paper's inverse problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import difphys as dp
from difphys import tumor
from difphys.grid import Grid


def brain(shape, spacing=1.0, fibers=False):
    """White matter with a rim of gray, and a wall of fluid at x = 4 cells."""
    grid = Grid(shape, spacing)
    tissue, white = np.ones(shape), np.asarray(grid.coordinates()[1] < 0.6 * grid.lengths[1])
    tissue[4] = 0
    direction = np.full((len(shape), *shape), len(shape) ** -0.5)
    tensor = tumor.fiber_tensor(np.full(shape, 0.7), direction) if fibers else None
    return tumor.Brain(grid, tissue * white, tissue * ~white, tensor)


def spot(grid, width=2.5, at=0.55):
    offsets = np.moveaxis(grid.coordinates(), 0, -1) - at * np.array(grid.lengths)
    return 0.8 * np.exp(-np.sum(offsets**2, axis=-1) / (2 * width**2))


def test_time_stepping_is_second_order():
    tissue = brain((20, 18))
    start, operator = tissue.inside * spot(tissue.grid), jax.jit(tissue.diffusion().__call__)

    def rate(t, c):
        return 3 * np.ravel(operator(c.reshape(20, 18))) + 2 * c * (1 - c)

    exact = solve_ivp(rate, (0, 1), np.ravel(start), rtol=1e-11, atol=1e-12).y[:, -1]
    errors = [
        np.linalg.norm(tumor.simulate(tissue, start, 3, 2, num_steps=n).ravel() - exact)
        for n in (8, 16)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(("shape", "fibers"), [((20, 18), False), ((14, 10, 9), True)])
def test_mass_is_kept_and_nothing_enters_or_crosses_fluid(shape, fibers):
    tissue = brain(shape, fibers=fibers)
    start = spot(tissue.grid)
    start[:5] = 0
    kept, grown = (tumor.simulate(tissue, start, 10, rho) for rho in (0, 5))
    assert kept.sum() == pytest.approx(start.sum(), rel=1e-13)
    assert grown[5].max() > 0.9
    assert not kept[:5].any()
    assert not grown[:5].any()
    assert 0 <= grown.min() < grown.max() <= 1


def test_the_front_moves_at_fishers_speed():
    k, rho, grid = 0.5, 2.0, Grid((700, 1), 0.1)
    start = np.exp(-(grid.coordinates()[0] ** 2))
    states = tumor.simulate(tumor.Brain(grid), start, k, rho, 30, num_steps=300, save=[200, 300])
    speed = np.diff(0.1 * states.sum(axis=(1, 2)))[0] / 10
    assert speed == pytest.approx(2 * np.sqrt(k * rho), rel=0.02)


def test_the_fiber_tensor_has_the_given_anisotropy():
    direction = np.array([[3.0, np.nan], [4, 0], [0, 0]])
    tensor = np.moveaxis(tumor.fiber_tensor([0.6, np.nan], direction), -1, 0)
    values, vectors = np.linalg.eigh(tensor[0])
    assert np.sqrt(1.5) * np.linalg.norm(values - 1) / np.linalg.norm(values) == pytest.approx(0.6)
    np.testing.assert_allclose(np.abs(vectors[:, -1]), [0.6, 0.8, 0], atol=1e-12)
    np.testing.assert_array_equal(tensor[1], np.eye(3))


def assimilation(shape=(24, 20), times=2, num_steps=6):
    tissue = brain(shape)
    truth = tumor.simulate(tissue, spot(tissue.grid), 4, 1.5, num_steps=30, save=[0, 30])
    data = truth + 0.01 * np.random.default_rng(0).standard_normal(truth.shape)
    options = {"growth": 1.5, "threshold": 0.2, "noise": 0.01, "num_steps": num_steps}
    return tumor.Assimilation(tissue, data[-times:], basis=1.6, **options), truth


def derivatives(setup):
    """How far the gradient and both products are from autodiff's."""
    m = setup.start(2.0)
    change = {"weights": jnp.cos(jnp.arange(setup.basis.size)), "diffusivity": 10.0}
    found = []
    for kind in ("autodiff", "adjoint"):
        reduced = dp.Reduced(setup.problem(0.0, kind), m)
        products = [reduced.gauss_newton(change), reduced.hessian(change)]
        found.append(jax.tree.leaves([reduced.gradient, products]))
    return np.array(
        [np.linalg.norm(b - a) / np.linalg.norm(a) for a, b in zip(*found, strict=True)]
    )


@pytest.mark.slow
def test_the_adjoint_equations_approach_autodiff():
    coarse, fine = (derivatives(assimilation(num_steps=n)[0]) for n in (8, 16))
    assert fine.max() < 2e-3
    assert (coarse / fine > 3).all()


def test_the_gram_matrix_is_that_of_diffused_gaussians():
    grid = Grid((40, 36))
    basis = tumor.GaussianBasis.covering(grid, spot(grid, at=0.5) > 0.1, 2.0)
    x, weight = np.moveaxis(grid.coordinates(), 0, -1).reshape(-1, 2), spot(grid, 6)
    bumps = 4 / 7 * np.exp(-np.sum((x - basis.centers[:, None]) ** 2, axis=-1) / 14)
    np.testing.assert_allclose(basis.gram(weight, 1.5), bumps * weight.ravel() @ bumps.T)


@pytest.mark.slow
def test_the_preconditioner_saves_iterations_and_the_fit_finds_the_truth():
    setup, truth = assimilation()
    counts = []
    for preconditioner in (lambda reduced: lambda r: r, setup.preconditioner):
        method = dp.GaussNewton(preconditioner=preconditioner, dense=False, min_decrease=1e-6)
        result = dp.minimize(setup.problem(10.0, "adjoint"), setup.start(1.0), method)
        counts.append(sum(entry["krylov_iterations"] for entry in result.history))
    assert counts[1] < counts[0] / 2
    assert result.params["diffusivity"] == pytest.approx(4, rel=0.05)
    assert np.linalg.norm(result.state[-1] - truth[1]) < 0.04 * np.linalg.norm(truth[1])


@pytest.mark.slow
def test_one_observation_in_3d():
    setup, truth = assimilation((14, 12, 10), times=1, num_steps=4)
    method = dp.GaussNewton(preconditioner=setup.preconditioner, max_krylov_iterations=40)

    def at_the_noise_level(m, entry):
        return entry["objective"] < truth[1].size / 2

    with pytest.warns(dp.ConvergenceWarning, match="callback"):
        result = dp.minimize(
            setup.problem(1.0, "adjoint"), setup.start(4.0), method, callback=at_the_noise_level
        )
    assert len(result.history) <= 10
    # Below the threshold, one map only bounds the density.
    seen, fitted = truth[1] > 0.2, result.state[-1]
    assert np.linalg.norm((fitted - truth[1])[seen]) < 0.03 * np.linalg.norm(truth[1][seen])
    assert fitted[~seen].max() < 0.24


def test_bad_input_is_refused():
    tissue, options = brain((8, 8)), {"growth": 1, "threshold": 0.2, "noise": 0.1, "basis": 2.0}
    with pytest.raises(dp.InputError, match="no tumor above"):
        tumor.Assimilation(tissue, np.zeros((8, 8)), **options)
    with pytest.raises(dp.InputError, match="one or two maps"):
        tumor.Assimilation(tissue, np.zeros((3, 8, 8)), **options)
    with pytest.raises(dp.InputError, match="must not be negative"):
        tumor.simulate(tissue, np.zeros((8, 8)), -1, 1)
    with pytest.raises(dp.InputError, match="between 0 and 1"):
        tumor.Brain(tissue.grid, white=255)
