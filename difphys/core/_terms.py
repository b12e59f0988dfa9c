"""The size of the terms that each equation balances, by a running error bound (Wilkinson).

Times the rounding unit, it is how far from zero rounding alone may leave the residual. So it is the
equation's own scale, whatever the units, also where a constant hides in it, as in `exp(u) - 1`.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, jaxprs_in_params

from difphys.core._interpret import MOVES, interpret, is_float
from difphys.linalg import apply_equation, signs

_SUMS = MOVES | {"reduce_sum", "reduce_window_sum", "cumsum"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def with_terms(function: Callable[[Array], Array], x: Array, size: Array) -> tuple[Array, Array]:
    """`function(x)`, and the size of its terms if the unknowns are as large as `size`."""
    eps = float(jnp.finfo(x.dtype).eps)
    value, terms = interpret(function, x, size, functools.partial(_propagate, eps))
    terms = jnp.abs(value) if terms is None else terms.astype(x.dtype)
    return value, jnp.where(jnp.isfinite(terms), terms, jnp.abs(value))


def _propagate(eps: float, equation: JaxprEqn, values: list, bounds: list) -> tuple[list, list]:
    name, results = equation.primitive.name, apply_equation(equation, values)
    varying = [k for k, bound in enumerate(bounds) if bound is not None]
    if not any(map(is_float, results)):
        return results, [None] * len(results)
    real = not any(map(jnp.iscomplexobj, (*values, *results)))
    sizes = [
        bound if bound is not None else jnp.abs(value) if is_float(value) else value
        for value, bound in zip(values, bounds, strict=True)
    ]
    if name in ("add", "add_any", "sub", "complex"):
        return results, [sizes[0] + sizes[1]]
    if name in ("name", "neg", "abs", "conj", "real", "imag"):
        return results, sizes
    if name in _SUMS and real:
        return results, apply_equation(equation, sizes)
    if name in _PRODUCTS and real:
        pairs = ([sizes[j] if j == k else jnp.abs(values[j]) for j in (0, 1)] for k in varying)
        return results, [
            functools.reduce(operator.add, (apply_equation(equation, p)[0] for p in pairs))
        ]

    carried = _by_derivative(equation, values, bounds, jnp.shape(results[0]))
    return results, [
        jnp.maximum(part, abs(result) * float(jnp.finfo(result.dtype).eps / eps))
        if is_float(result)
        else None
        for part, result in zip(carried, results, strict=True)
    ]


def _by_derivative(equation: JaxprEqn, values: list, bounds: list, shape: tuple) -> list:
    """Where an operation may sum entries, signs in no order keep their errors from cancelling."""
    varying = [k for k, bound in enumerate(bounds) if bound is not None]
    mixes = (
        equation.primitive.name in ("fft", "triangular_solve")
        or any(True for _ in jaxprs_in_params(equation.params))
        or any(jnp.shape(values[k]) not in (shape, ()) for k in varying)
    )

    def response(inputs: list[int]) -> list:
        def function(*given: Array) -> list:
            changed = dict(zip(inputs, given, strict=True))
            return apply_equation(
                equation, [changed.get(k, value) for k, value in enumerate(values)]
            )

        errors = (bounds[k] * signs(bounds[k]) if mixes else bounds[k] for k in inputs)
        changes = tuple(e.astype(values[k].dtype) for k, e in zip(inputs, errors, strict=True))
        results = jax.jvp(function, tuple(values[k] for k in inputs), changes)[1]
        return [0 if r.dtype == jax.dtypes.float0 else jnp.abs(r) for r in results]

    parts = [response(inputs) for inputs in ([varying] if mixes else [[k] for k in varying])]
    return [functools.reduce(operator.add, column) for column in zip(*parts, strict=True)]
