"""The outcome of a fit, in memory and in a file."""

import dataclasses
import os
from pathlib import Path
from typing import Self

import equinox as eqx
import jax
import numpy as np

from difphys.base import PyTree, to_host
from difphys.core import Status, html_table
from difphys.errors import InputError
from difphys.optimize import _archive as archive

Record = dict[str, float]

_FORMAT = archive.Format("result", 2, frozenset({"trees", "values"}))
_TREES = "params", "state", "adjoint", "path", "multipliers"


@dataclasses.dataclass(frozen=True)
class Result:
    """The outcome of `minimize`: the best point found, whether or not it converged.

    Attributes:
        params: the parameters, shaped like the start.
        state: what the model returns for them; None if it failed at the start, or if that is a
            whole trajectory which a `RunningLoss` did not need to keep.
        adjoint: the multiplier of the residual, shaped like `state`; None if it could not be had,
            or if the trajectory was too large to keep.
        objective: its value there; infinite if the model failed at the start.
        converged: whether the method stopped at a point that was then verified to be a minimum.
        message: why it stopped, or what went wrong.
        history: a dictionary for the start and for each step, with `step`, `objective`,
            `gradient_norm`, `seconds`, and counts that depend on the method.
        path: the parameters at each entry of the history, stacked on a leading axis; None if
            there are more than 1,000 of them.
        num_missing: how many of the loss's data were NaN or masked, and so left out.
        status: why it stopped, for a program to read.
        multipliers: for each constraint, shaped like its values: the rate at which the objective
            falls as the limit rises. So it is positive at an upper limit, negative at a lower one,
            and zero between them.
        feasible: whether the constraints hold at `params`, to the method's tolerance.
    """

    params: PyTree
    state: PyTree = dataclasses.field(repr=False)
    adjoint: PyTree = dataclasses.field(repr=False)
    objective: float
    converged: bool
    message: str
    history: list[Record] = dataclasses.field(repr=False)
    path: PyTree = dataclasses.field(default=None, repr=False)
    num_missing: int = 0
    status: Status = dataclasses.field(kw_only=True, repr=False)
    multipliers: tuple[PyTree, ...] = dataclasses.field(default=(), kw_only=True, repr=False)
    feasible: bool = dataclasses.field(default=True, kw_only=True, repr=False)

    def rejected(self, message: str) -> Self:
        """The same point as not converged, since a check of the caller's contradicts it."""
        return dataclasses.replace(self, converged=False, message=message, status=Status.REJECTED)

    def _repr_html_(self) -> str:
        return html_table(f"{self.message} Objective: {self.objective:.6g}", {"Value": self.params})

    def save(self, path: str | os.PathLike) -> None:
        """Write all of it to one file, which takes the place of an earlier one once it is whole."""
        arrays: dict[str, np.ndarray] = {}
        values = dict(vars(self))
        trees = {name: _outline(values.pop(name), name, arrays) for name in _TREES}
        try:
            _FORMAT.write(Path(path), {"trees": trees, "values": values}, arrays)
        except OSError as error:
            raise InputError(f"{path}: It cannot be written ({error.strerror}).") from None

    @classmethod
    def load(cls, path: str | os.PathLike, like: PyTree = None) -> Self:
        """Read what `save` wrote. The arrays are NumPy's, and keep their precision.

        The file holds no code, so a named tuple or an Equinox module comes back as a dictionary of
        its fields. Given parameters `like` the stored ones, `params` and `path` get their types.
        """
        try:
            header, arrays = _FORMAT.read(Path(path))
            stored = _TREES if header["format_version"] > 1 else _TREES[:-1]
            trees = {name: _rebuilt(header["trees"][name], arrays) for name in stored}
            values = header["values"] | {"status": Status(header["values"]["status"])}
            result = cls(**trees, **values)
        except archive.DamagedError as error:
            raise InputError(str(error)) from None
        if like is None:
            return result
        try:
            params = _laid_out(result.params, like, 0)
            way = None if result.path is None else _laid_out(result.path, like, 1)
        except (LookupError, TypeError, ValueError):
            message = f"{path}: Its parameters are not named and shaped like those that were given."
            raise InputError(message) from None
        return dataclasses.replace(result, params=params, path=way)


class Verdict:
    """For an application's outcome, whose verdict is that of its `result`."""

    result: Result

    @property
    def converged(self) -> bool:
        return self.result.converged

    @property
    def message(self) -> str:
        return self.result.message


def _is_number(leaf: object) -> bool:
    return eqx.is_array_like(leaf) and not isinstance(leaf, bool)


def _outline(node: PyTree, group: str, arrays: dict[str, np.ndarray]) -> object:
    """For JSON: `[kind, [key, outline], ...]`, or an array's name once it is among `arrays`."""
    if _is_number(node):
        arrays[name := f"{group}.{len(arrays)}"] = to_host(node)
        return name
    if node is None or jax.tree_util.all_leaves([node]):
        return None
    children = jax.tree.flatten_with_path(node, is_leaf=lambda other: other is not node)[0]
    kind = type(node).__name__ if type(node) in (list, tuple) else "dict"
    return [kind, *([_key(key), _outline(child, group, arrays)] for (key,), child in children)]


def _laid_out(stored: PyTree, like: PyTree, leading: int) -> PyTree:
    """Matched by their names, since dictionaries and named tuples order them differently."""
    if not jax.tree_util.all_leaves([like]) and like is not None:
        children, structure = jax.tree.flatten_with_path(like, lambda other: other is not like)
        if len(stored) != len(children):
            raise ValueError
        parts = (_laid_out(stored[_key(key)], child, leading) for (key,), child in children)
        return jax.tree.unflatten(structure, parts)
    if not _is_number(like):
        return like
    if not isinstance(stored, np.ndarray) or stored.shape[leading:] != np.shape(like):
        raise ValueError
    return stored


def _key(key: object) -> str | int:
    if isinstance(key, jax.tree_util.DictKey) and isinstance(key.key, int):
        return key.key
    if isinstance(key, jax.tree_util.SequenceKey):
        return key.idx
    return jax.tree_util.keystr((key,), simple=True)


def _rebuilt(outline: list | str | None, arrays: dict[str, np.ndarray]) -> PyTree:
    if not isinstance(outline, list):
        return None if outline is None else arrays[outline]
    kind, *pairs = outline
    children = {key: _rebuilt(child, arrays) for key, child in pairs}
    return children if kind == "dict" else {"list": list, "tuple": tuple}[kind](children.values())
