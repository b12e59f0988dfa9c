"""Complex arrays, kept as their real and imaginary parts.

So every solver and method sees real unknowns, and a residual need not be holomorphic.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from difphys import tree
from difphys.base import AnyArray, PyTree, namespace, on_device
from difphys.core._inputs import as_floats
from difphys.errors import InputError
from difphys.linalg import Pattern


class Parts(eqx.Module):
    real: Array
    imag: Array


def is_parts(node: object) -> bool:
    return isinstance(node, Parts)


def has_parts(values: PyTree) -> bool:
    return any(map(is_parts, jax.tree.leaves(values, is_parts)))


def as_parts(values: PyTree, name: str) -> PyTree:
    """Like `as_floats`, for arrays that may be complex. NaN in one part makes both NaN."""

    def convert(leaf: PyTree) -> PyTree:
        if not (eqx.is_array_like(leaf) and jnp.iscomplexobj(leaf)):
            return leaf
        leaf = on_device(leaf)
        return Parts(*(jnp.where(jnp.isnan(leaf), np.nan, part) for part in (leaf.real, leaf.imag)))

    return as_floats(jax.tree.map(convert, values), name)


def joined(values: PyTree) -> PyTree:
    def join(node: PyTree) -> PyTree:
        if not is_parts(node):
            return node
        if namespace(node) is np:
            return node.real + 1j * node.imag
        return jax.lax.complex(jnp.asarray(node.real), jnp.asarray(node.imag))

    return jax.tree.map(join, values, is_leaf=is_parts) if has_parts(values) else values


def split_like(values: PyTree, like: PyTree) -> PyTree:
    """With `Parts` where `like` has them."""

    def split(model: PyTree, leaf: AnyArray) -> PyTree:
        return Parts(jnp.real(leaf), jnp.imag(leaf)) if is_parts(model) else leaf

    return jax.tree.map(split, like, values, is_leaf=is_parts) if has_parts(like) else values


def in_parts(flat: Array, like: PyTree) -> Array:
    """From a vector with an entry for each of `joined(like)`, to one for each of `like`."""
    nodes = jax.tree.leaves(like, is_parts)
    pieces = jax.lax.split(flat, list(map(num_values, nodes)))
    pairs = zip(nodes, pieces, strict=True)
    return jnp.concatenate([p for node, x in pairs for p in (x.real, x.imag)[: 1 + is_parts(node)]])


def num_values(values: PyTree) -> int:
    """In which a complex one counts once."""
    return sum(tree.size(x) // (1 + is_parts(x)) for x in jax.tree.leaves(values, is_parts))


def pattern_in_parts(pattern: Pattern, like: PyTree) -> sp.csr_array:
    """From the couplings of complex unknowns, to those of their parts."""
    nodes = jax.tree.leaves(like, is_parts)
    own = np.split(np.arange(num_values(like)), np.cumsum(list(map(num_values, nodes)))[:-1])
    owners = np.hstack([np.tile(k, 1 + is_parts(node)) for node, k in zip(nodes, own, strict=True)])
    return pattern.to_scipy()[owners][:, owners] if has_parts(like) else pattern.to_scipy()


def promoted(state: PyTree, shapes: Callable[[PyTree], PyTree]) -> PyTree:
    """The state, as precise as the `shapes` of a function's result for it, and complex where they
    are. A field that turns complex may make another do so."""
    while True:
        result = shapes(joined(state))
        nodes, structure = jax.tree.flatten(state, is_parts)
        wanted = [
            jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(result)
        ]
        if list(map(num_values, nodes)) != [leaf.size for leaf in jax.tree.leaves(result)]:
            wanted = [any(wanted) and not has_parts(state)] * len(nodes)
        turns = [need and not is_parts(node) for node, need in zip(nodes, wanted, strict=True)]
        if not any(turns):
            return _widened(state, tree.dtype(result))
        pairs = zip(nodes, turns, strict=True)
        state = jax.tree.unflatten(structure, [Parts(x, 0 * x) if turn else x for x, turn in pairs])


def _widened(state: PyTree, dtype: np.dtype) -> PyTree:
    dtype = jnp.finfo(dtype).dtype if jnp.issubdtype(dtype, jnp.inexact) else dtype
    if jnp.promote_types(tree.dtype(state), dtype) == tree.dtype(state):
        return state
    return jax.tree.map(lambda leaf: leaf.astype(dtype), state)


def refuse_parts(values: PyTree, what: str) -> None:
    if has_parts(values):
        raise InputError(f"{what} takes real values; stack the real and imaginary parts.")
