"""The gallery's nonlinear diffusion, on any grid."""

import jax.numpy as jnp
import numpy as np

import difphys as dp


def residual(u, m):
    n = len(u)
    k, u = jnp.pad(jnp.exp(m) * (1 + u**2), 1, mode="edge"), jnp.pad(u, 1)
    down = (k[1:] + k[:-1]) / 2 * jnp.diff(u, axis=0)
    right = (k[:, 1:] + k[:, :-1]) / 2 * jnp.diff(u, axis=1)
    return (jnp.diff(down, axis=0)[:, 1:-1] + jnp.diff(right, axis=1)[1:-1]) * (n + 1) ** 2 + 20


def roughness(m):
    return 50 * (jnp.sum(jnp.diff(m, axis=0) ** 2) + jnp.sum(jnp.diff(m, axis=1) ** 2))


def observe(u, m):
    return u


def truth(n):
    x, y = (np.indices((n, n)) + 1) / (n + 1)
    return np.exp(-12 * ((x - 0.35) ** 2 + (y - 0.6) ** 2)) - 0.5 * np.sin(3 * x * y)


def with_noise(clean, level=0.01):
    """The data, and their noise."""
    noise = level * float(np.sqrt(np.mean(np.square(clean))))
    return np.asarray(clean) + noise * np.random.default_rng(0).normal(size=clean.shape), noise


def problem(data, noise, guess, **options):
    model = dp.Steady(residual, guess, **options)
    return dp.Problem(model, dp.LeastSquares(observe, data, noise), roughness)
