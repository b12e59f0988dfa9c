"""The benchmark of Aristoff and Bangerth (2023), whose reference values come from deal.II."""

import jax
import numpy as np
import pytest

import difphys as dp
from difphys import fem


@pytest.fixture(scope="module")
def measure():
    """The 169 measurements for 64 coefficients."""
    mesh = fem.rectangle(32, 32, element="quad")
    mesh = mesh.with_regions(np.floor(8 * mesh.centers) @ [1, 8])
    ticks = np.arange(1, 14) / 14
    probe = fem.Probe(mesh, np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1))

    def form(u, v, theta):
        return theta * u.grad @ v.grad - 10 * v.value

    def residual(u, theta, args):
        space, walls = args
        return walls.residual(lambda u: space.residual(form, u, fem.per_region(theta)), u)

    args = fem.Space(mesh), fem.Dirichlet(mesh)
    model = dp.Steady(residual, np.zeros(mesh.num_nodes), args=args)
    return jax.jit(lambda theta: probe(model(theta)).ravel())


@pytest.mark.parametrize("case", range(7))
def test_the_published_vectors_are_reproduced(data, measure, case):
    def load(name):
        return np.loadtxt(data / "poisson-benchmark" / f"{name}.txt")

    predicted = measure(load(f"input.{case}"))
    np.testing.assert_allclose(predicted, load(f"output.{case}.z"), rtol=0, atol=1e-10)
    likelihood = -0.5 * np.sum(((predicted - load("measurements")) / 0.05) ** 2)
    assert likelihood == pytest.approx(load(f"output.{case}.loglikelihood"), rel=1e-10)


def test_a_uniform_coefficient_gives_the_series_solution(measure):
    # The series solution at the center of the square is 0.7367135; Q1 is of second order.
    assert measure(np.ones(64))[84] == pytest.approx(0.7367135, rel=1e-3)
