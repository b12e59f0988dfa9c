"""The one loop that runs every method: stopping, history, progress and callbacks."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from difphys._errors import ConvergenceWarning, InputError
from difphys.core._inputs import as_floats, is_concrete, require
from difphys.core._problem import Problem, limits
from difphys.linalg import _tree as tree
from difphys.linalg._tree import PyTree
from difphys.optimize import _method as reasons
from difphys.optimize._method import Iterate, Method
from difphys.optimize._newton import GaussNewton
from difphys.optimize._progress import progress_line

Record = dict[str, float]
Callback = Callable[[PyTree, Record], bool | None]

_MAX_PATH_PARAMS = 1000


@dataclasses.dataclass(frozen=True)
class Result:
    """The outcome of `minimize`: the best point found, whether or not it converged.

    Attributes:
        params: the parameters, shaped like the start.
        state: what the model returns for them; None if it failed at the start.
        adjoint: the multiplier of the residual, shaped like `state`; None if it could not be had.
        objective: its value there; infinite if the model failed at the start.
        converged: whether a stopping rule was met.
        message: which one, or what went wrong.
        history: a dictionary for the start and for each step, with `step`, `objective`,
            `gradient_norm`, `seconds`, and counts that depend on the method.
        path: the parameters at each entry of the history, stacked on a leading axis; None if
            there are more than 1,000 of them.
    """

    params: PyTree
    state: PyTree = dataclasses.field(repr=False)
    adjoint: PyTree = dataclasses.field(repr=False)
    objective: float
    converged: bool
    message: str
    history: list[Record] = dataclasses.field(repr=False)
    path: PyTree = dataclasses.field(default=None, repr=False)


class Verdict:
    """For an application's outcome, whose verdict is that of its `result`."""

    result: Result

    @property
    def converged(self) -> bool:
        return self.result.converged

    @property
    def message(self) -> str:
        return self.result.message


def minimize(
    problem: Problem,
    m0: PyTree,
    method: Method | None = None,
    *,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Fit the parameters, starting from `m0`. Warns if the method does not converge.

    Args:
        problem: what to minimize.
        m0: the start. One outside the bounds is moved onto them.
        method: by default `GaussNewton()`.
        callback: `callback(params, record)` is called at the start and after each step, with
            that entry of the history. Returning True stops the fit.
        progress: whether to show a line of progress on a terminal.
    """
    params = check_start(problem, m0)
    problem, method = set_up(problem, params, method)
    result = run(problem, params, method, callback, progress)
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def set_up(problem: Problem, params: PyTree, method: Method | None) -> tuple[Problem, Method]:
    """What any number of fits from starts shaped like `params` have to do only once."""
    method = GaussNewton() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be built, as in GaussNewton() or Optax(...), not {method!r}.")
    problem = problem.prepare(params)
    return problem, method.prepare(problem, params)


def run(
    problem: Problem,
    params: PyTree,
    method: Method,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """One fit from a checked start, with no warning. Several may run at once, on threads."""
    init, step = _compile(method, problem)
    history: list[Record] = []
    path, short = [], tree.size(params) <= _MAX_PATH_PARAMS
    began = time.perf_counter()
    with progress_line(type(method).__name__, progress) as show:
        state, reason = init(params), reasons.RUNNING
        while reason == reasons.RUNNING:
            state = step(state)
            reason, record = _read(state.iterate)
            history.append({"step": len(history), **record, "seconds": time.perf_counter() - began})
            if short:
                path.append(state.iterate.params)
            show(history[-1])
            stop = callback is not None and callback(state.iterate.params, history[-1])
            if reason == reasons.RUNNING and (stop or len(history) > method.max_steps):
                reason = reasons.STOPPED if stop else reasons.OUT_OF_STEPS

    result = _result(method, problem, params, state, reason, history)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *path) if short else None
    return dataclasses.replace(result, path=stacked)


def calls_host(problem: Problem, params: PyTree, method: Method) -> bool:
    """Whether a compiled step calls back into Python, as it does with `SuperLU`."""
    init, step = _compile(method, problem)
    state = init.func.eval_shape(*init.args, params)
    return _has_callback(step.func.trace(*step.args, state).jaxpr)


def _has_callback(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_has_callback, value))
    return any(
        "callback" in equation.primitive.name or _has_callback(list(equation.params.values()))
        for equation in getattr(value, "eqns", ())
    )


def _compile(method: Method, problem: Problem) -> tuple[Any, Any]:
    """`init` and `step`. The problem is taken apart once, which would cost more than a small
    problem's step if it were done on every call."""
    leaves, structure = jax.tree.flatten((method, problem))
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    init, step = _compiled_for(structure, fixed)
    return functools.partial(init, arrays), functools.partial(step, arrays)


@functools.lru_cache(maxsize=64)
def _compiled_for(structure: Any, fixed: tuple) -> tuple[Callable, Callable]:
    def rebuild(arrays: list) -> tuple[Method, Problem]:
        return structure.unflatten(
            [b if a is None else a for a, b in zip(arrays, fixed, strict=True)]
        )

    def init(arrays: list, params: PyTree) -> Any:
        method, problem = rebuild(arrays)
        return _with_definite_types(method.init(problem, params))

    def step(arrays: list, state: Any) -> Any:
        method, problem = rebuild(arrays)
        return _with_definite_types(method.step(problem, state))

    return jax.jit(init), jax.jit(step)


def _with_definite_types(state: PyTree) -> PyTree:
    """A weak type that turned definite in the first step would compile the second anew."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _read(iterate: Iterate) -> tuple[int, Record]:
    scalars = {"objective": iterate.objective, "gradient_norm": iterate.gradient_norm}
    return int(iterate.status), {k: v.item() for k, v in (scalars | iterate.details).items()}


def check_start(problem: Problem, m0: PyTree) -> PyTree:
    params = as_floats(m0, "The start")
    if not is_concrete(params):
        raise TypeError("minimize runs on the host, and cannot be used under jit, grad or vmap.")
    if not tree.size(params):
        raise InputError("The start holds no parameters.")
    require(np.isfinite, params, "The start holds NaN or infinity.")
    params, ordered, positive = _project(problem.bounds, problem.positive, params)
    if not ordered:
        raise InputError("A lower bound lies above its upper bound.")
    if not positive:
        raise InputError("A parameter that is declared positive starts at or below zero.")
    return params


@eqx.filter_jit
def _project(bounds: Any, marks: PyTree, params: PyTree) -> tuple[PyTree, jax.Array, jax.Array]:
    """The start within its bounds, whether these are in order, and whether signs are right."""
    lower, upper, positive = limits(bounds, marks, params)
    params = jax.tree.map(jnp.clip, params, lower, upper)
    signs = jax.tree.map(lambda m, p: (m > 0) | ~p, params, positive)
    return params, tree.all_true(jax.tree.map(jnp.less_equal, lower, upper)), tree.all_true(signs)


def _result(
    method: Method, problem: Problem, start: PyTree, state: Any, reason: int, history: list[Record]
) -> Result:
    cause, steps = reasons.MESSAGES[reason], len(history) - 1
    if not math.isfinite(history[0]["objective"]):
        return Result(start, None, None, math.inf, False, f"Failed at the start: {cause}.", history)
    converged = reason in reasons.CONVERGED
    verdict = "Converged" if converged else "Not converged"
    message = f"{verdict} after {steps} step{'' if steps == 1 else 's'}: {cause}."
    answer = method.answer(problem, state)
    adjoint = None if reason == reasons.BAD_DERIVATIVE else answer.adjoint
    visible = problem.model._visible(answer.state), problem.model._visible(adjoint)
    return Result(answer.params, *visible, float(answer.objective), converged, message, history)
