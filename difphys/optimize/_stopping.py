"""When a Newton-type method stops. Whether it has converged is for `_verdict` to say."""

from difphys import tolerances as tol
from difphys import tree
from difphys.base import PyTree, Scalar


def judge_step(
    params: PyTree, objective: Scalar, predicted: Scalar, change: Scalar
) -> tuple[Scalar, Scalar]:
    """Whether a step is not worth taking, and whether it is so small that a failure to lower the
    objective along it can be put down to rounding. `change` is its size beside the parameters."""
    eps = tree.epsilon(params)
    negligible = (abs(predicted) <= eps**tol.NEGLIGIBLE * abs(objective)) | (
        change <= eps**tol.NEGLIGIBLE
    )
    slight = (abs(predicted) <= eps**tol.SLIGHT * abs(objective)) | (change <= eps**tol.SLIGHT)
    return negligible, slight


def gradient_is_small(norm: Scalar, initial: Scalar, tolerance: Scalar) -> Scalar:
    return norm <= (0 if tolerance is None else tolerance * initial)
