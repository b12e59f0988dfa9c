"""The parts of an Equinox module that are no numbers, such as its activation function.

They become part of the PyTree's structure, so that every leaf of the parameters is an array, and
they still work as what they were.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax

from difphys.base import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    value: Any

    def __call__(self, *arguments: PyTree, **options: PyTree) -> PyTree:
        return self.value(*arguments, **options)

    def __bool__(self) -> bool:
        return bool(self.value)


@jax.tree_util.register_static
class _Text(str):
    @property
    def value(self) -> str:
        return str(self)


def freeze(values: PyTree) -> PyTree:
    def fix(leaf: PyTree) -> PyTree:
        if isinstance(leaf, str):
            return _Text(leaf)
        return _Fixed(leaf) if callable(leaf) or isinstance(leaf, bool) else leaf

    def is_module(node: PyTree) -> bool:
        return isinstance(node, eqx.Module)

    return jax.tree.map(
        lambda node: jax.tree.map(fix, node) if is_module(node) else node, values, is_leaf=is_module
    )


def thaw(values: PyTree) -> PyTree:
    """The structure that the user gave."""

    def is_fixed(node: PyTree) -> bool:
        return isinstance(node, _Fixed | _Text)

    return jax.tree.map(lambda x: x.value if is_fixed(x) else x, values, is_leaf=is_fixed)
