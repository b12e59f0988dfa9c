"""Evaluates a function operation by operation, with a note beside what depends on its input."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from difphys.base import AnyArray, PyTree
from difphys.linalg import CALLS, apply_equation

# `rule(equation, values, notes)` gives the results and their notes. None is the lack of a note.
Rule = Callable[[JaxprEqn, list, list], tuple[list, list]]

# Operations whose results are entries of their float inputs, or sums of those.
MOVES = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "slice", "pad"),
    *("concatenate", "stack", "unstack", "split", "dynamic_slice", "dynamic_update_slice"),
    *("gather", "scatter", "scatter-add", "select_n", "copy", "sharding_constraint"),
}


def is_float(value: AnyArray) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(value).dtype, jnp.inexact)


def interpret(function: Callable[[Array], Array], x: Array, note: PyTree, rule: Rule) -> tuple:
    """`function(x)` and its note. The rule is asked about each operation that meets a note."""
    (value,), (note,) = _run(jax.make_jaxpr(function)(x), [x], [note], rule)
    return value, note


def _run(traced: ClosedJaxpr, values: list, notes: list, rule: Rule) -> tuple[list, list]:
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", [])
    known = {v: (value, None) for v, value in zip(jaxpr.constvars, constants, strict=True)}
    known.update(zip(jaxpr.invars, zip(values, notes, strict=True), strict=True))

    def read(atoms: Sequence) -> tuple[list, list]:
        pairs = [(atom.val, None) if isinstance(atom, Literal) else known[atom] for atom in atoms]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    for equation in jaxpr.eqns:
        values, notes = read(equation.invars)
        if all(note is None for note in notes):
            values, notes = apply_equation(equation, values), [None] * len(equation.outvars)
        elif equation.primitive.name in CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            values, notes = _run(inner, values, notes, rule)
        else:
            values, notes = rule(equation, values, notes)
        known.update(zip(equation.outvars, zip(values, notes, strict=True), strict=True))
    return read(jaxpr.outvars)
