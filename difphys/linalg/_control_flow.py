"""Branches and short loops, rewritten as straight code that the analysis can follow."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from difphys.base import PyTree, Scalar

_MAX_UNROLLED = 16


def without_control_flow(equation: Any) -> Any:
    """A traced function that gives what the equation gives, or None if there is no such rewrite."""
    rewrite = _REWRITES.get(equation.primitive.name)
    function = None if rewrite is None or equation.effects else rewrite(equation)
    if function is None:
        return None
    types = [atom.aval for atom in equation.invars]
    shapes = (jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
    return jax.make_jaxpr(function)(*shapes)


def _all_branches(equation: JaxprEqn) -> Callable:
    def choose(index: Scalar, *operands: PyTree) -> list:
        results = [jaxpr_as_fun(branch)(*operands) for branch in equation.params["branches"]]
        return [jax.lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    return choose


def _loop(equation: Any) -> Callable | None:
    """A loop that carries nothing becomes a batch, and a short one is unrolled."""
    params, body = equation.params, jaxpr_as_fun(equation.params["jaxpr"])
    inner = params["jaxpr"].in_avals, params["jaxpr"].out_avals
    # What is sliced or stacked has one more axis outside the loop, and comes last.
    whole, carried = (
        sum(atom.aval.ndim == kind.ndim for atom, kind in zip(outer, kinds, strict=True))
        for outer, kinds in zip((equation.invars, equation.outvars), inner, strict=True)
    )
    if not carried and whole < len(equation.invars):
        return jax.vmap(body, (None,) * whole + (0,) * (len(equation.invars) - whole))
    if not 0 < params["length"] <= _MAX_UNROLLED:
        return None

    def unrolled(*inputs: PyTree) -> list:
        constants, carry = inputs[: whole - carried], inputs[whole - carried : whole]
        outputs = {}
        for k in range(params["length"])[:: -1 if params["reverse"] else 1]:
            results = body(*constants, *carry, *(x[k] for x in inputs[whole:]))
            carry, outputs[k] = results[:carried], results[carried:]
        columns = zip(*(outputs[k] for k in sorted(outputs)), strict=True)
        return [*carry, *map(jnp.stack, columns)]

    return unrolled


def _stated_transpose(equation: JaxprEqn) -> Callable | None:
    """A solve whose matrix is the identity only states a transpose, as the grid's stencils do."""
    functions, counts = equation.params["jaxprs"], equation.params["const_lengths"]
    if functions.matvec.eqns:
        return None
    return functools.partial(_solve_alone, jaxpr_as_fun(functions.solve), counts)


def _solve_alone(solve: Callable, counts: Any, *inputs: PyTree) -> list:
    first = counts.matvec + counts.vecmat
    return solve(*inputs[first : first + counts.solve], *inputs[sum(counts) :])


_REWRITES = {"cond": _all_branches, "scan": _loop, "custom_linear_solve": _stated_transpose}
