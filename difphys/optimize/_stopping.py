"""When a Newton-type method stops. Whether it has converged is for `_verdict` to say."""

from typing import Any

from difphys import tree
from difphys.tree import PyTree


def judge_step(params: PyTree, objective: Any, predicted: Any, change: Any) -> tuple[Any, Any]:
    """Whether a step is not worth taking, and whether it is so small that a failure to lower the
    objective along it can be put down to rounding. `change` is its size beside the parameters."""
    eps = tree.epsilon(params)
    negligible = (abs(predicted) <= eps**0.75 * abs(objective)) | (change <= eps**0.75)
    slight = (abs(predicted) <= eps**0.4 * abs(objective)) | (change <= eps**0.4)
    return negligible, slight


def gradient_is_small(norm: Any, initial: Any, tolerance: Any) -> Any:
    return norm <= (0 if tolerance is None else tolerance * initial)
