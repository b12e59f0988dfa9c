import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

DIRECTION = np.array([0.5, -1.0, 0.3])
OFFSETS = np.array([[0.0, 0.0, 0.0], [0.2, -0.1, 0.3]])
WEIGHTS = np.array([1.0, -0.4])

# Each maps a function of the parameters to another, so that they compose in any order.
TRANSFORMATIONS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda m: WEIGHTS @ jax.vmap(f)(m + OFFSETS),
    "jvp": lambda f: lambda m: jax.jvp(f, (m,), (jnp.asarray(DIRECTION),))[1],
    "grad": jax.grad,
}
QUICK = {
    ("steady", "grad jvp vmap jit"),
    ("steady large", "jit jvp vmap grad"),
    ("explicit", "jit grad vmap jvp"),
    ("implicit", "jit vmap jvp grad"),
    ("implicit sparse", "jit grad jvp vmap"),
}
ORDERS = [" ".join(order) for order in itertools.permutations(TRANSFORMATIONS)]
# Every kind of model meets every order, and every order meets the dense and the sparse path.
KINDS = [("steady", "explicit", "implicit sparse"), ("steady sparse", "explicit", "implicit")]
EVERY = [(name, order) for number, order in enumerate(ORDERS) for name in KINDS[number % 2]]
EVERY.append(("linear sparse", "jit jvp grad vmap"))


def transformed(function, order):
    for name in reversed(order.split()):
        function = TRANSFORMATIONS[name](function)
    return function


@pytest.mark.parametrize(
    ("name", "order"),
    [*sorted(QUICK), *(pytest.param(*p, marks=pytest.mark.slow) for p in EVERY if p not in QUICK)],
)
def test_hessian_product_matches_unrolled_dense_newton(name, order, case, assert_matches):
    case = case(name)
    expected = WEIGHTS @ np.array([case.reference(m)[2] @ DIRECTION for m in case.m + OFFSETS])
    assert_matches(transformed(case.problem.objective, order)(jnp.asarray(case.m)), expected)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("steady iterative", "jit grad vmap"),
        ("explicit", "vmap jit grad"),
        pytest.param("implicit sparse", "jit vmap grad", marks=pytest.mark.slow),
        pytest.param("steady", "vmap grad jit", marks=pytest.mark.slow),
        pytest.param("implicit", "grad jit vmap", marks=pytest.mark.slow),
        pytest.param("steady sparse", "grad vmap jit", marks=pytest.mark.slow),
    ],
)
def test_gradient_matches_unrolled_dense_newton(name, order, case, assert_matches):
    case = case(name)
    expected = WEIGHTS @ np.array([case.reference(m)[1] for m in case.m + OFFSETS])
    assert_matches(transformed(case.problem.objective, order)(jnp.asarray(case.m)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steady", "implicit"])
def test_reverse_over_reverse_gives_the_hessian(name, case, assert_matches):
    case = case(name)
    hessian = jax.jit(jax.jacrev(jax.grad(case.problem.objective)))(case.m)
    assert_matches(hessian, case.reference(case.m)[2])
