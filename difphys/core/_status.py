"""How a solve or a fit ended: a number inside compiled code, a `Status` outside."""

import enum
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from difphys.base import DOUBLE, PyTree, Scalar, is_concrete


class Status(enum.IntEnum):
    """Why a solve or a fit ended. Compiled code carries its number, which checkpoints store.

    Numbers 10 to 13 and 19 are the ways in which a fit converges, those from 20 the ways in which
    it does not, and the rest a model's failures. A method that has not stopped is `RUNNING`.

    Attributes:
        message: the cause, and what to try.
    """

    message: str

    def __new__(cls, number: int, message: str = "") -> Self:
        member = int.__new__(cls, number)
        member._value_, member.message = number, message
        return member

    OK = 0, "the model was solved"
    RUNNING = OK
    NOT_FINITE = (
        1,
        "the model diverged: its state or residual is not finite (NaN or infinity), as it also is "
        "on a moved mesh with an inverted cell",
    )
    SINGULAR = (
        2,
        "a linear solve failed: the model's Jacobian is singular, or does not suit the solver "
        "(check the boundary conditions and the guess, give a field that floats `zero_mean`, or "
        "try `solver=difphys.linalg.SuperLU()`)",
    )
    NEWTON_FAILED = (
        3,
        "Newton's method diverged on the model's equations: they may have no solution for these "
        "parameters, or need a better guess",
    )
    WRONG_PATTERN = 4, "the model's Jacobian has entries outside its sparsity pattern"
    SINGULAR_ON_THE_WAY = (
        5,
        "Newton's method diverged on the model's equations, at a point where their Jacobian is "
        "singular: they may have no solution for these parameters, or need a better guess",
    )
    STIFF = (
        6,
        "the differential equation is stiff, so an explicit solver needs too many steps; pass "
        "`solver=diffrax.Kvaerno5()`",
    )
    TOO_MANY_STEPS = (
        7,
        "the differential equation needs more than `max_steps` steps between two of the times, as "
        "it does over very many oscillations; raise `max_steps`, or give more times",
    )
    STEP_VANISHED = (
        8,
        "the differential equation's steps shrank to nothing: its solution blows up or its field "
        "is singular there, or the field has a jump that needs `jumps=`",
    )
    SLIDING = (
        9,
        "the state slides along a switch of the field, which pushes it back from both sides; "
        "smooth that switch, for example with `jnp.tanh`",
    )
    SMALL_GRADIENT = 10, "the gradient met its tolerance"
    SMALL_STEP = 11, "a further step would change neither the objective nor the parameters"
    ROUNDING_LEVEL = 12, "the objective cannot be lowered beyond its rounding error"
    SMALL_DECREASE = 13, "the decrease of the objective per step met its tolerance"
    UNBALANCED = (
        14,
        "`zero_mean` does not apply: adding a constant to the field must change no equation, and "
        "the sources must balance the flux through the boundary",
    )
    REPEATED = (
        15,
        "the last eigenvalue is repeated beyond the modes that were computed; ask for more modes",
    )
    NO_MODES = (
        16,
        "the modes were not found: the stiffness and the mass must be symmetric and positive "
        "semidefinite, and the mass must see as many modes as are asked for, and three more",
    )
    KKT = 19, "the constraints hold, and so do the KKT conditions"
    STALLED = (
        20,
        "no step lowers the objective; the model may fail or be rough nearby, or a derivative may "
        "be wrong (run `difphys.check`)",
    )
    BAD_OBJECTIVE = 21, "the objective diverged: it or its gradient is NaN or infinite"
    BAD_DERIVATIVE = (
        22,
        "a derivative is not finite: the model is not differentiable here, as at a root or a power "
        "of zero, or its Jacobian is singular, or a linear solve failed",
    )
    OUT_OF_STEPS = 23, "the limit on steps was reached; raise `max_steps`"
    STOPPED = 24, "the callback stopped the fit"
    UNSOLVED_STEP = (
        25,
        "the step's linear system could not be solved; raise `max_krylov_iterations`, or try the "
        "other `preconditioner` or GaussNewton()",
    )
    INTERRUPTED = 26, "the fit was interrupted, and this is its best point so far"
    PLATEAU = (
        27,
        "the objective is flat here, and has no minimum nearby: a parameter has run off to where "
        "the data no longer see it, or they see none; try another start, bounds or a prior",
    )
    UNCONFIRMED = (
        28,
        "the method keeps stopping short of points that are lower; the objective may be rough, or "
        "have no minimum, or a derivative may be wrong (run `difphys.check`)",
    )
    CANCELLATION = (
        29,
        "the parameters' effects cancel so nearly that rounding hides the answer; subtract a "
        "reference from inputs that lie far from zero, such as time stamps",
    )
    UNDERFLOW = (
        30,
        "the objective is too small for floating point; scale it up, as by a `noise` of the data's "
        "size",
    )
    REJECTED = 31, "the answer was rejected by a check of its own"
    RAISED = 32, "the fit raised an exception"
    INFEASIBLE = (
        33,
        "the constraints cannot be met: no step from here lowers their violation; loosen them or "
        "the bounds, or try another start",
    )
    BAD_CONSTRAINT = 34, "a constraint is NaN or infinite; start where it is defined"
    DEGENERATE = (
        35,
        "the multipliers grow without end, so no minimum can be verified: the gradients of the "
        "constraints vanish or are dependent here, as at a cusp",
    )
    UNBOUNDED = (
        36,
        "the objective falls without end, and so has no minimum; check its sign, or add bounds, a "
        "constraint or a prior",
    )

    @property
    def converged(self) -> bool:
        return Status.SMALL_GRADIENT <= self <= Status.SMALL_DECREASE or self == Status.KKT

    @property
    def is_model_failure(self) -> bool:
        return Status.OK < self < Status.STALLED and not self.converged

    def explain(self, values: PyTree) -> str:
        """The message, and for a failure in single precision of `values` how to leave that."""
        single = any(leaf.dtype == jnp.float32 for leaf in jax.tree.leaves(values))
        if not single or self.converged or self in _IN_ANY_PRECISION:
            return self.message
        remedy = "give it double-precision arrays" if jax.enable_x64.value else DOUBLE
        return f"{self.message}. It ran in single precision, which may be the cause; {remedy}"


_IN_ANY_PRECISION = (
    Status.OK,
    Status.WRONG_PATTERN,
    Status.OUT_OF_STEPS,
    Status.STOPPED,
    Status.INFEASIBLE,
    Status.UNBOUNDED,
    Status.INTERRUPTED,
)


def first_that_holds(*cases: tuple[Scalar, Scalar], otherwise: Scalar = Status.OK) -> Scalar:
    """The status of the first `(condition, status)` whose condition is true."""
    if is_concrete((cases, otherwise)):
        return np.int32(next((value for condition, value in cases if condition), otherwise))
    status = jnp.int32(otherwise)
    for condition, value in reversed(cases):
        status = jnp.where(condition, value, status).astype(jnp.int32)
    return status


def first_failure(outcomes: jax.Array) -> jax.Array:
    return outcomes[jnp.argmax(outcomes != Status.OK)]
