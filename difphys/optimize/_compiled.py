"""A method's `init` and `step`, compiled once for each kind of problem."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from difphys._sharding import Layout
from difphys.core._inputs import put_together, take_apart
from difphys.core._problem import Problem
from difphys.linalg._tree import PyTree
from difphys.optimize._kernels import KEPT, Kernels, attempt
from difphys.optimize._method import Method


def compile_method(
    method: Method, problem: Problem, params: PyTree, kernels: Kernels | None = None
) -> tuple[Any, Any]:
    """`init(params)` and `step(state)`. The problem is taken apart once, which would cost more than
    a small problem's step if it were done on every call."""
    arrays, rest = take_apart((method, problem))
    init, step = _compiled_for(rest, Layout.of((params, arrays)))
    on_host = method.stepper(kernels or Kernels(problem, params))
    return functools.partial(init, arrays), on_host or functools.partial(step, arrays)


@functools.lru_cache(maxsize=KEPT)
def _compiled_for(rest: tuple, layout: Layout) -> tuple[Any, Any]:
    def init(arrays: list, params: PyTree) -> Any:
        method, problem = put_together(arrays, rest)
        with layout.active():
            return layout.keep(_with_definite_types(method.init(problem, params)))

    def step(arrays: list, state: Any) -> Any:
        method, problem = put_together(arrays, rest)
        with layout.active():
            return layout.keep(_with_definite_types(method.step(problem, state)))

    return jax.jit(init, keep_unused=layout.mesh is not None), jax.jit(step)


def _with_definite_types(state: PyTree) -> PyTree:
    """A weak type that turned definite in the first step would compile the second anew."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def trace_step(method: Method, problem: Problem, params: PyTree) -> Any:
    """The step as `jax.jit(...).trace` gives it, which can be lowered and compiled."""
    (arrays, rest), layout = take_apart((method, problem)), Layout.of((params, problem))
    init, step = _compiled_for(rest, layout)
    state = init.eval_shape(arrays, params) if layout.mesh is None else init(arrays, params)
    return step.trace(arrays, state)


def calls_host(problem: Problem, params: PyTree, method: Method) -> bool:
    """Whether compiled code of the fit calls back into Python, as it does with `SuperLU`."""
    if method.stepper(Kernels(problem, params)) is None:
        return _has_callback(trace_step(method, problem, params).jaxpr)
    arrays, rest = take_apart(problem)
    return _has_callback(_objective.trace(arrays, rest, params).jaxpr)


@functools.partial(jax.jit, static_argnums=1)
def _objective(arrays: list, rest: tuple, params: PyTree) -> Any:
    return attempt(put_together(arrays, rest), params, params, 0, params).objective


def _has_callback(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_has_callback, value))
    return any(
        "callback" in equation.primitive.name or _has_callback(list(equation.params.values()))
        for equation in getattr(value, "eqns", ())
    )
