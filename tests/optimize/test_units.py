"""No unit of a parameter, an unknown or an equation changes an answer or a verdict."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import difphys as dp

METHODS = {
    "GaussNewton": dp.GaussNewton(),
    "Newton": dp.Newton(),
    "BlockKKT": dp.BlockKKT(),
    "AllAtOnce": dp.AllAtOnce(max_steps=30),
    "Flow": dp.Flow(max_steps=200),
    "Optax": dp.Optax(optax.lbfgs(), max_steps=200),
}


def balance(heat, dose, source, uptake):
    """Two coupled nonlinear fields on a line, in plain units."""
    n = len(heat)
    spread = [jnp.diff(jnp.pad(u, 1), 2) * (n / 8) ** 2 for u in (heat, dose)]
    return heat + heat**3 / 5 - spread[0] - source, uptake * dose - spread[1] - heat**2


def plain(values, units):
    return jax.tree.map(jnp.divide, values, units)


def residual(u, m, units):
    m = plain(m, units["m"])
    parts = balance(*plain(u, units["u"]), m["source"], m["uptake"])
    return jax.tree.map(jnp.multiply, parts, units["r"])


def observe(u, m, units):
    return plain(u, units["u"]), plain(m, units["m"])["source"]


@functools.cache
def reference(n):
    """The data, and their optimum by SciPy with the state from plain Newton steps."""

    def predict(x):
        def flat(u):
            return jnp.concatenate(balance(u[:n], u[n:], x[:-1], x[-1]))

        def newton(_, u):
            return u - jnp.linalg.solve(jax.jacfwd(flat)(u), flat(u))

        u = jax.lax.fori_loop(0, 12, newton, jnp.zeros(2 * n))
        return jnp.append(u, x[:-1])

    def misfit(x):
        return (predict(x) - data) / np.repeat([0.02, 0.02, 0.3], n)

    with jax.enable_x64(True):
        truth = np.append(2 + np.sin(np.linspace(0, 6, n)), 1.5)
        data = predict(truth) + np.repeat([0.02, 0.02, 0.3], n) * np.sin(np.arange(3.0 * n) ** 2)
        best = least_squares(
            jax.jit(misfit), truth, jax.jit(jax.jacfwd(misfit)), method="lm", ftol=1e-14, xtol=1e-14
        )
    return np.split(np.asarray(data), 3), best.x


def rescaled(n, seed, by_entry, positive):
    """The problem in random units, its start, and the parameters' units."""
    random = np.random.default_rng(seed)

    def draw(*shape, signed=True):
        size = 10 ** random.uniform(-12, 12, shape if by_entry else ())
        return np.broadcast_to(
            size * random.choice([-1, 1] if signed else [1], np.shape(size)), shape
        )

    of_m = {"source": draw(n, signed=not positive), "uptake": draw(signed=not positive)}
    units = {"m": of_m, "u": (draw(n), draw(n)), "r": (draw(n), draw(n))}
    heat, dose, source = reference(n)[0]
    model = dp.Steady(residual, (np.zeros(n), np.zeros(n)), args=units)
    loss = dp.LeastSquares(observe, ((heat, dose), source), (0.02, 0.3), args=units)
    start = {
        "source": of_m["source"] * (1.0 if positive or seed % 2 else 0.0),
        "uptake": 4 * of_m["uptake"],
    }
    return dp.Problem(model, loss, positive=np.array(positive)), start, of_m


def fits(method, n, seeds):
    """For each kind of rescaling, the result and its largest error in plain units."""
    for seed in seeds:
        for by_entry in (False, True):
            for positive in (False, True):
                problem, start, units = rescaled(n, seed, by_entry, positive)
                with warnings.catch_warnings(action="ignore", category=dp.ConvergenceWarning):
                    result = dp.minimize(problem, start, method)
                found = np.append(*(np.asarray(result.params[k], float) / units[k] for k in units))
                yield result, abs(found - reference(n)[1]).max(), (seed, by_entry, positive)


SIZES = [5, pytest.param(110, marks=pytest.mark.slow)]


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("name", ["GaussNewton", "Newton"])
def test_newtons_methods_reach_the_optimum_in_any_units(name, n):
    for result, error, case in fits(METHODS[name], n, range(6)):
        assert result.converged, (case, result.message)
        assert error < 1e-4, case


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False], ids=["double", "single"])
@pytest.mark.parametrize("n", [5, 110])
@pytest.mark.parametrize("name", METHODS)
def test_no_method_says_converged_elsewhere(name, n, double):
    with jax.enable_x64(double):
        for result, error, case in fits(METHODS[name], n, range(2)):
            assert not result.converged or error < (1e-4 if double else 2e-2), case
