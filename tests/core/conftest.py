"""One nonlinear, nonsymmetric problem in every kind of model, with a dense reference for each."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp

STEPS = 3


def transport(u, m):
    padded = jnp.pad(u, 1)
    return m[0] * jnp.diff(padded, 2) - m[1] * jnp.diff(padded)[:-1] - u


def rate(u, m):
    return transport(u, m) - m[2] * u**2 * jnp.roll(u, 1) + jnp.cos(m[1] + np.arange(len(u)))


def steady(u, m):
    return rate(u, m).at[0].set(u[0] - m[2])


def explicit(u, m, k):
    return u + 0.1 * (1 + k) * rate(u, m)


def implicit(new, u, m, k):
    return new - u - 0.3 * (1 + k) * rate(new, m)


def linear(new, u, m, k):
    return new - u - 0.3 * transport(new, m) - jnp.sin(u * m[2] + k)


def observe(u, m):
    return jnp.sin(u) * m[0]


def unrolled_newton(residual, u):
    def step(_, u):
        return u - jnp.linalg.solve(jax.jacfwd(residual)(u), residual(u))

    return jax.lax.fori_loop(0, 9, step, u)


class Case:
    """A problem, and the same mathematics written out with dense matrices."""

    m = np.array([0.7, 0.4, 0.9])

    def __init__(self, kind, size, **options):
        self.kind, self.size = kind, size
        self.shape = (size,) if kind == "steady" else (STEPS + 1, size)
        self.data = np.cos(np.arange(np.prod(self.shape))).reshape(self.shape)
        self.mass = 4 * np.eye(size) + np.eye(size, k=2) + np.eye(size, k=-2)
        options["mass"] = dp.linalg.SparseMatrix.from_scipy(self.mass)
        self.step = {
            "explicit": lambda new, *inputs: new - explicit(*inputs),
            "implicit": implicit,
            "linear": linear,
        }.get(kind)
        if kind == "steady":
            model = dp.Steady(steady, np.zeros(size), **options)
        elif kind == "explicit":
            model = dp.Evolution(explicit, self.initial, STEPS, **options)
        else:
            model = dp.Evolution.implicit(self.step, self.initial, STEPS, **options)
        loss = dp.LeastSquares(observe, self.data, 0.5)
        self.problem = dp.Problem(model, loss, dp.Tikhonov(0.3, 1.0, transform=jnp.log))

    def initial(self, m):
        return jnp.sin(m[2] * m[0] + np.arange(self.size))

    def residual(self, u, m):
        if self.kind == "steady":
            return steady(u, m)
        steps = jax.vmap(self.step, (0, 0, None, 0))(u[1:], u[:-1], m, jnp.arange(STEPS))
        return jnp.vstack([u[0] - self.initial(m), steps])

    def misfit(self, u, m):
        """Half the sum of its squares is the objective."""
        return jnp.append((observe(u, m) - self.data) / 0.5, 0.3**0.5 * jnp.log(m))

    def state(self, m):
        def flat(u):
            return self.residual(u.reshape(self.shape), m).ravel()

        return unrolled_newton(flat, jnp.zeros(self.data.size)).reshape(self.shape)

    @functools.cached_property
    def reference(self):
        """Maps parameters to the value, gradient, Hessian and Gauss-Newton matrix."""

        def first_order(m):
            r, pull_back = jax.vjp(lambda m: self.misfit(self.state(m), m), m)
            return (pull_back(r)[0], r), (r @ r / 2, pull_back(r)[0])

        def everything(m):
            (hessian, jacobian), (value, gradient) = jax.jacfwd(first_order, has_aux=True)(m)
            return value, gradient, hessian, jacobian.T @ jacobian

        return jax.jit(everything)


@pytest.fixture(scope="session")
def case():
    """Builds a case from a name such as "steady" or "implicit sparse"."""

    @functools.cache
    def build(name):
        kind, _, path = name.partition(" ")
        if path in ("", "large"):
            return Case(kind, 160 if path else 6)
        solvers = {"sparse": dp.linalg.SparseLU(), "iterative": dp.linalg.GMRES(dp.linalg.Jacobi())}
        built = Case(kind, 6, solver=solvers[path])
        built.reference = build(kind).reference
        return built

    return build


@pytest.fixture(scope="session")
def assert_matches(record_testsuite_property):
    """Compares to 1e-8 of the largest entry. `--junitxml` records the errors."""

    def compare(ours, theirs):
        assert np.shape(ours) == np.shape(theirs)
        error = np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()
        record_testsuite_property("relative error", float(error))
        assert error < 1e-8

    return compare
