"""Fields that are determined only up to a constant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp

N = 120
X = (np.arange(N) + 0.5) / N
SOURCE = np.cos(np.pi * X)


def insulated(u, m):
    return jnp.diff(jnp.pad(jnp.diff(u), 1)) * N**2 * m["k"] + m["source"]


def test_the_answer_and_its_derivative_are_those_with_a_multiplier():
    weights, m = 1 + X, {"k": 2.0, "source": SOURCE + 1e-3}

    def bordered(m):
        matrix = jax.jacfwd(insulated)(np.zeros(N), m)
        whole = jnp.block([[matrix, weights[:, None]], [weights, 0.0]])
        return jnp.linalg.solve(whole, -jnp.append(m["source"], 0))[:N]

    model = dp.Steady(insulated, np.zeros(N), zero_mean=weights)
    assert "affine" in model.describe(m)
    assert "; symmetric" in model.describe(m)
    np.testing.assert_allclose(model(m), bordered(m), atol=1e-12)
    ours, theirs = (jax.jit(jax.grad(lambda m, f=f: f(m)[7] ** 2))(m) for f in (model, bordered))
    np.testing.assert_allclose(ours["source"], theirs["source"], atol=1e-13)
    reduced = dp.Reduced(dp.Problem(model, lambda u, m: u[7] ** 2), m)
    np.testing.assert_allclose(reduced.gradient["source"], theirs["source"], atol=1e-13)


def test_equations_that_do_not_sum_to_a_constant_are_solved_too():
    x = np.linspace(0, 1, N)

    def mirrored(u, m):
        return jnp.diff(jnp.pad(u, 1, mode="reflect"), 2) * (N - 1) ** 2 + m * np.cos(2 * np.pi * x)

    u, wanted = dp.Steady(mirrored, np.ones(N), zero_mean=True)(4 * np.pi**2), np.cos(2 * np.pi * x)
    np.testing.assert_allclose(u, wanted - wanted.mean(), atol=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("fault", ["imbalance", "held"])
def test_a_problem_without_such_a_solution_fails(fault, unit):
    def residual(u, m):
        return unit * (insulated(u, m) - (fault == "held") * u)

    m = {"k": 1.0, "source": SOURCE + 0.1 * (fault == "imbalance")}
    model = dp.Steady(residual, np.zeros(N), zero_mean=True)
    solution = model.solve(m)
    assert solution.status == dp.Status.UNBALANCED
    assert np.isnan(solution.state).all()
    assert unit < 1 or np.isnan(jax.jit(model)(m)).all()


@pytest.mark.parametrize("fault", [None, "imbalance", "held"])
def test_single_precision_on_a_fine_mesh_and_from_a_far_guess(fault):
    def form(u, v, k):
        source = jnp.cos(np.pi * u.x[0]) + 0.1 * (fault == "imbalance")
        return k * u.grad @ v.grad + (k * (fault == "held") * u.value - source) * v.value

    with jax.enable_x64(False):
        space = dp.fem.Space(dp.fem.rectangle(16, 16), order=2)
        x, weights = np.asarray(space.points)[:, 0], space.node_integrals()
        solution = dp.Steady(
            lambda u, k: space.residual(form, u, k), 100 * x, zero_mean=weights
        ).solve(1e3)
    assert solution.status == (dp.Status.UNBALANCED if fault else dp.Status.OK)
    assert fault or np.allclose(1e3 * np.pi**2 * solution.state, np.cos(np.pi * x), atol=2e-3)


def test_weights_of_another_shape_are_refused():
    with pytest.raises(dp.InputError, match=r"zero_mean has the shape \(3,\)"):
        dp.Steady(insulated, np.zeros(N), zero_mean=np.ones(3))({"k": 1.0, "source": SOURCE})
