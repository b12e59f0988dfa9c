"""A method's `init` and `step`, compiled once for each kind of problem."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from difphys.base import RARELY, Kernels, Layout, PyTree, put_together, take_apart
from difphys.core import Problem
from difphys.optimize._kernels import Line, ProblemKernels, attempt
from difphys.optimize._method import Method


def compile_method(
    method: Method, problem: Problem, params: PyTree, kernels: ProblemKernels | None = None
) -> tuple[Callable[[PyTree], PyTree], Callable[[PyTree], PyTree]]:
    """`init(params)` and `step(state)`."""
    both, layout = (method, problem), Layout.of((params, method, problem))
    init = functools.partial(Kernels(both, layout, RARELY), _init)
    on_host = method.stepper(kernels or ProblemKernels(problem, params))
    return init, on_host or functools.partial(Kernels(both, layout, method.expected_steps), _step)


def _init(both: tuple[Method, Problem], params: PyTree) -> PyTree:
    return _with_definite_types(both[0].init(both[1], params))


def _step(both: tuple[Method, Problem], state: PyTree) -> PyTree:
    return _with_definite_types(both[0].step(both[1], state))


def _with_definite_types(state: PyTree) -> PyTree:
    """A weak type that turned definite in the first step would compile the second anew."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def trace_step(method: Method, problem: Problem, params: PyTree) -> jax.stages.Traced:
    """The whole step as one program, which can be lowered and compiled."""
    (arrays, rest), layout = take_apart((method, problem)), Layout.of((params, problem))
    init = functools.partial(Kernels((method, problem), layout), _init)
    state = jax.eval_shape(init, params) if layout.mesh is None else init(params)
    step = jax.jit(lambda arrays, state: Kernels(put_together(arrays, rest), layout)(_step, state))
    return step.trace(arrays, state)


def calls_host(problem: Problem, params: PyTree, method: Method) -> bool:
    """Whether compiled code of the fit calls back into Python, as it does with `SuperLU`."""
    kernels = ProblemKernels(problem, params)
    if method.stepper(kernels) is None:
        return _has_callback(trace_step(method, problem, params).jaxpr)
    solve = jax.make_jaxpr(lambda m: attempt(kernels, kernels.forward, Line.at(m)).objective)
    return _has_callback(solve(params))


def _has_callback(value: object) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_has_callback, value))
    return any(
        "callback" in equation.primitive.name or _has_callback(list(equation.params.values()))
        for equation in getattr(value, "eqns", ())
    )
