"""Gives a model other `args`, wherever in it they are kept."""

import copy
import dataclasses

import jax

from difphys.base import PyTree
from difphys.core._equation import Equation
from difphys.core._inputs import ModelFunction
from difphys.core._stamp import is_ours
from difphys.errors import InputError


def with_args(model: PyTree, args: PyTree, kind: type) -> PyTree:
    """A copy. Other models of this `kind` within it keep their own."""
    if not is_ours(model) and hasattr(model, "args"):
        twin = copy.copy(model)
        object.__setattr__(twin, "args", _replacing(model.args, args))
        return twin
    if not any(isinstance(part, Equation | ModelFunction) for part in _parts(model, kind)[0]):
        raise InputError(f"{type(model).__name__} has no field `args` for a Batch to replace.")
    return _passed_on(model, args, kind)


def _passed_on(whole: PyTree, args: PyTree, kind: type) -> PyTree:
    """Our own wrappers pass them on to the user's functions."""

    def give(node: PyTree) -> PyTree:
        if isinstance(node, Equation):
            bare = dataclasses.replace(node, plan=None, skeleton=None)
            return _passed_on(bare, args, kind).remembering()
        if not isinstance(node, ModelFunction):
            return node
        inner = node.function
        within = [inner] if isinstance(inner, ModelFunction) else _parts(inner, kind)[0]
        if is_ours(inner) and any(isinstance(part, ModelFunction) for part in within):
            return _passed_on(node, args, kind)
        return ModelFunction(inner, _replacing(node.args, args), "function")

    parts, structure = _parts(whole, kind)
    return structure.unflatten(map(give, parts))


def _parts(whole: PyTree, kind: type) -> tuple[list, PyTree]:
    stops = kind, Equation, ModelFunction
    return jax.tree.flatten(whole, lambda node: node is not whole and isinstance(node, stops))


def _replacing(own: PyTree, new: PyTree) -> PyTree:
    """A dictionary keeps those of its keys that the `new` one does not name."""
    return own | new if isinstance(own, dict) and isinstance(new, dict) else new
