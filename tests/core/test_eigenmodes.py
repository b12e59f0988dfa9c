"""Modes against dense solves and closed forms, also where eigenvalues are repeated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import difphys as dp
from difphys import fem

slow = pytest.mark.slow
N = 12


def springs(u, m):
    """A ring, which has a rigid motion and then pairs of equal eigenvalues."""
    force = m["springs"] * (jnp.roll(u, -1) - u)
    return jnp.roll(force, 1) - force


def masses(u, m):
    return m["masses"] * u


RING, EVEN = (
    dp.Eigenmodes(springs, masses, np.zeros(N), 3),
    {"springs": np.ones(N), "masses": np.ones(N)},
)


def test_the_modes_are_those_of_a_dense_solve():
    random = np.random.default_rng(0)
    m = {"springs": 1e9 * random.uniform(1, 2, N), "masses": 1e-6 * random.uniform(1, 2, N)}
    stiffness = np.array([springs(row, m) for row in np.eye(N)])
    values, vectors = scipy.linalg.eigh(stiffness, np.diag(m["masses"]))
    found = RING(m)
    assert_allclose(found.values, values[:3], atol=1e-10 * values[2])
    assert_allclose(abs(found.vectors * m["masses"] @ vectors[:, :3]), np.eye(3), atol=1e-8)
    assert_allclose(RING(EVEN).values, 2 - 2 * np.cos(np.array([0, 2, 2]) * np.pi / N), atol=1e-12)
    with pytest.warns(dp.ConvergenceWarning, match="semidefinite"):
        RING(EVEN | {"springs": -np.ones(N)})


@slow
def test_a_repeated_eigenvalue_has_the_derivatives_of_its_mean_and_its_eigenspace():
    problem = dp.Problem(RING, lambda u, m: u.values[1:].sum() + jnp.sum(u.vectors[1:, 4] ** 2))
    assert dp.check(problem, EVEN).passed
    gradient = jax.jit(jax.grad(lambda m: RING(m).values[1]))(EVEN)
    assert_allclose(gradient["springs"], RING(EVEN).values[1] / N)


@slow
def test_a_cluster_that_reaches_past_the_modes_is_refused_and_a_whole_space_is_not():
    def diagonal(count):
        return dp.Eigenmodes(lambda u, k: k * u, lambda u, k: u, np.zeros(6), count)

    assert diagonal(1).solve(np.ones(6)).status == dp.Status.REPEATED
    assert_allclose(diagonal(6)(np.arange(6.0, 0, -1)).values, np.arange(1, 7))


@slow
def test_a_string_gets_the_least_mass_that_keeps_its_pitch_down_in_single_precision():
    forms = lambda u, v, mass: u.grad @ v.grad, lambda u, v, mass: mass * u.value * v.value
    with jax.enable_x64(False):
        space = fem.Space(fem.interval(16), order=2)
        model = fem.modes(
            space, *forms, 2, dirichlet=fem.Dirichlet(space), coefficients=lambda m: m
        )
        pitch = dp.Constraint(lambda u, mass: jnp.sqrt(u.values[0]), upper=1)
        problem = dp.Problem(model, lambda u, mass: mass, positive=True, constraints=[pitch])
        result = dp.minimize(problem, 1.0)
    assert result.params == pytest.approx(np.pi**2, rel=1e-3)
    assert_allclose(result.state.values, [1, 4], rtol=1e-3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: dp.Eigenmodes(springs, masses, np.zeros(N), N, fixed=np.arange(N) < 2), "1 to 10"),
        (lambda: dp.Eigenmodes(lambda u, m: u**3, masses, np.zeros(N), 1)(EVEN), "must be linear"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(dp.InputError, match=message):
        attempt()
