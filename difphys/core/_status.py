"""How a solve or a fit ended: a number inside compiled code, a sentence outside."""

from typing import Any

import jax.numpy as jnp
from jax import Array

OK = 0
NOT_FINITE = 1
SINGULAR = 2
NEWTON_FAILED = 3
WRONG_PATTERN = 4
STIFF = 6
TOO_MANY_STEPS = 7
STEP_VANISHED = 8
SLIDING = 9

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


def first_that_holds(*cases: tuple[Any, Any], otherwise: Any = OK) -> Array:
    """The status of the first `(condition, status)` whose condition is true."""
    status = jnp.int32(otherwise)
    for condition, value in reversed(cases):
        status = jnp.where(condition, value, status).astype(jnp.int32)
    return status
