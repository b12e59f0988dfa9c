"""Tiny matrix products as sums of elementwise ones.

A form is written with `@` on arrays of a few entries. Mapped over the cells, each such product is
a batched `dot_general`, which XLA neither fuses with its neighbors nor runs quickly.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

# Longer sums, such as a neural network's inside a form, are better left to the matrix routines.
_MAX_TERMS = 9


def with_written_out_products(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of PyTrees of arrays, with its short contractions unrolled."""

    def rewritten(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr = traced.jaxpr
        known = dict(zip(jaxpr.constvars, traced.consts, strict=True))
        known.update(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = _evaluate(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(read, jaxpr.outvars))

    return rewritten


def _evaluate(equation: Any, inputs: list[Any]) -> list[Any]:
    primitive = equation.primitive
    if primitive.name == "dot_general":
        (left, right), (batch, _) = equation.params["dimension_numbers"]
        if not batch and 0 < math.prod(inputs[0].shape[axis] for axis in left) <= _MAX_TERMS:
            a, b = (jnp.asarray(x, equation.outvars[0].aval.dtype) for x in inputs)
            return [_contract(a, b, left, right)]
    result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def _contract(a: Array, b: Array, left: tuple[int, ...], right: tuple[int, ...]) -> Array:
    if not left:
        return a.reshape(a.shape + (1,) * b.ndim) * b.reshape((1,) * a.ndim + b.shape)
    rest = [tuple(axis - (axis > axes[0]) for axis in axes[1:]) for axes in (left, right)]
    pairs = zip(jnp.unstack(a, axis=left[0]), jnp.unstack(b, axis=right[0]), strict=True)
    terms = [_contract(p, q, *rest) for p, q in pairs]
    return sum(terms[1:], terms[0])
