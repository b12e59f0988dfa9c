"""How a solve or a fit ended: a number inside compiled code, a sentence outside."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from difphys._arrays import DOUBLE
from difphys._control import is_concrete

OK = 0
NOT_FINITE = 1
SINGULAR = 2
NEWTON_FAILED = 3
WRONG_PATTERN = 4
SINGULAR_ON_THE_WAY = 5
STIFF = 6
TOO_MANY_STEPS = 7
STEP_VANISHED = 8
SLIDING = 9

LINEAR = (SINGULAR, SINGULAR_ON_THE_WAY)  # the failures of a linear solve

MESSAGES = {
    OK: "the model was solved",
    NOT_FINITE: "the model diverged: its state or residual is not finite (NaN or infinity)",
    SINGULAR: (
        "a linear solve failed: the model's Jacobian is singular, or does not suit the solver "
        "(check the boundary conditions and the guess, or try `solver=difphys.linalg.SuperLU()`)"
    ),
    NEWTON_FAILED: (
        "Newton's method diverged on the model's equations: they may have no solution for these "
        "parameters, or need a better guess"
    ),
    SINGULAR_ON_THE_WAY: (
        "Newton's method diverged on the model's equations, at a point where their Jacobian is "
        "singular: they may have no solution for these parameters, or need a better guess"
    ),
    WRONG_PATTERN: "the model's Jacobian has entries outside its sparsity pattern",
    STIFF: (
        "the differential equation is stiff, so an explicit solver needs too many steps; "
        "pass `solver=diffrax.Kvaerno5()`"
    ),
    TOO_MANY_STEPS: (
        "the differential equation needs more than `max_steps` steps between two of the times, as "
        "it does over very many oscillations; raise `max_steps`, or give more times"
    ),
    STEP_VANISHED: (
        "the differential equation's steps shrank to nothing: its solution blows up or its field "
        "is singular there, or the field has a jump that needs `jumps=`"
    ),
    SLIDING: (
        "the state slides along a switch of the field, which pushes it back from both sides; "
        "smooth that switch, for example with `jnp.tanh`"
    ),
}


def explain(code: int, values: Any, messages: dict[int, str] = MESSAGES) -> str:
    """The message, and for a failure in single precision of `values` how to leave that."""
    single = any(leaf.dtype == jnp.float32 for leaf in jax.tree.leaves(values))
    if not single or code in (OK, WRONG_PATTERN):
        return messages[code]
    remedy = "give it double-precision arrays" if jax.enable_x64.value else DOUBLE
    return f"{messages[code]}. It ran in single precision, which may be the cause; {remedy}"


def first_that_holds(*cases: tuple[Any, Any], otherwise: Any = OK) -> Array:
    """The status of the first `(condition, status)` whose condition is true."""
    if is_concrete((cases, otherwise)):
        return np.int32(next((value for condition, value in cases if condition), otherwise))
    status = jnp.int32(otherwise)
    for condition, value in reversed(cases):
        status = jnp.where(condition, value, status).astype(jnp.int32)
    return status
