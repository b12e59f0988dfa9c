"""The `args` of a model in which some arrays change from one experiment to the next."""

import dataclasses

import equinox as eqx
import jax
from jax import Array

from difphys.base import PyTree


class Varying(eqx.Module):
    """One experiment's entry of an array. An analysis sees its shape alone, even of integers.

    Attributes:
        position: of that array among the leaves of its batch's `args`.
        depth: how many batches lie between that one and the model.
    """

    value: Array
    position: int = eqx.field(static=True)
    depth: int = eqx.field(static=True, default=0)


def is_varying(node: object) -> bool:
    return isinstance(node, Varying)


def unmarked(values: PyTree) -> PyTree:
    if not any(map(is_varying, jax.tree.leaves(values, is_varying))):
        return values
    return jax.tree.map(lambda x: x.value if is_varying(x) else x, values, is_leaf=is_varying)


def deeper(values: PyTree) -> PyTree:
    def pass_on(node: PyTree) -> PyTree:
        return dataclasses.replace(node, depth=node.depth + 1) if is_varying(node) else node

    return jax.tree.map(pass_on, values, is_leaf=is_varying)


def filled(values: PyTree, entries: list[Array] | None, depth: int) -> PyTree:
    """With one batch's marks replaced by the entries of an experiment; by default, the first."""

    def fill(node: PyTree) -> PyTree:
        if not (is_varying(node) and node.depth == depth):
            return node
        return node.value if entries is None else entries[node.position]

    return jax.tree.map(fill, values, is_leaf=is_varying)
