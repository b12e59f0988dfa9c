"""SciPy's optimizers on the chemokine problem. Each is a function from a start to its answer."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy import optimize
from scipy.sparse.linalg import LinearOperator

from experiments.chemokine._chemokine_data import LOWER, NAMES, UPPER


def logarithms(params):
    return np.log([params[name] for name in NAMES])


def parameters(z):
    return dict(zip(NAMES, jnp.exp(z[:5]), strict=True))


def lbfgsb(problem, **options):
    """On the reduced problem in the logarithms, within the ranges, with a compiled gradient."""
    compiled = jax.jit(jax.value_and_grad(lambda z: problem.objective(parameters(z))))
    bounds = optimize.Bounds(logarithms(LOWER), logarithms(UPPER))

    def evaluate(z):
        value, gradient = compiled(z)
        return float(value), np.asarray(gradient)

    def fit(start):
        z = logarithms(start)
        result = optimize.minimize(
            evaluate, z, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return result.fun, result.success, result.nfev

    return fit


def interior_point(tissue, problem, seconds):
    """`trust-constr` on parameters and state together, with the paper's bounds and exact second
    derivatives. Its answer is judged by the reduced objective."""
    size = len(tissue.mass)
    laplace = sp.diags_array(1 / np.asarray(tissue.mass)) @ tissue.stiffness.to_scipy()
    sources = np.asarray(tissue.load / tissue.mass)

    def loss(x):
        return problem.loss(x[5:], parameters(x))

    compiled = jax.jit(jax.value_and_grad(loss))
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(loss), (x,), (v,))[1])

    def evaluate(x):
        value, gradient = compiled(x)
        return float(jnp.nan_to_num(value, nan=1e30)), np.nan_to_num(gradient)

    def hessian(x):
        return LinearOperator((len(x),) * 2, lambda v: np.nan_to_num(product(x, 1.0 * v.ravel())))

    def terms(x):
        return np.exp(x[0]) * (laplace @ x[5:]), -np.exp(x[1]) * sources

    def jacobian(x):
        by_params = np.column_stack([*terms(x), np.zeros((size, 3))])
        return sp.hstack([sp.csr_array(by_params), np.exp(x[0]) * laplace + sp.eye_array(size)])

    def bends(x, weights):
        mixed = sp.lil_array((5, size))
        mixed[0] = np.exp(x[0]) * (laplace.T @ weights)
        corner = sp.diags_array([*(weights @ term for term in terms(x)), 0, 0, 0])
        return sp.block_array([[corner, mixed], [mixed.T, None]], format="csr")

    model = optimize.NonlinearConstraint(lambda x: sum(terms(x)) + x[5:], 0, 0, jacobian, bends)
    sides = ((LOWER, -1.0), (UPPER, 3.0))
    bounds = optimize.Bounds(*(np.append(logarithms(m), np.full(size, u)) for m, u in sides))

    def fit(start):
        deadline = time.perf_counter() + seconds
        result = optimize.minimize(
            evaluate,
            np.append(logarithms(start), np.zeros(size)),
            method="trust-constr",
            jac=True,
            hess=hessian,
            bounds=bounds,
            constraints=model,
            callback=lambda x, state: time.perf_counter() > deadline,
            options={"maxiter": 2000},
        )
        return float(problem.objective(parameters(result.x))), result.success, result.nfev

    return fit
