"""Where a fit stands, and the same as named arrays on the host."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from difphys.base import PyTree, to_host
from difphys.errors import InputError
from difphys.optimize._shards import is_spread
from difphys.settings import Named


class Progress(NamedTuple):
    """A fit after `length` whole steps. `path` holds the parameters of each, if they are few.

    The lists are shared with later steps, and an interruption may leave them one entry ahead.
    """

    state: PyTree
    length: int
    history: list[dict[str, float]]
    path: list[PyTree]
    restarts: int = 0  # from lower points that the verdict has found
    fallbacks: tuple[int, ...] = ()  # the failures after which the model was made sturdier

    def settled(self) -> "Progress":
        return self._replace(history=self.history[: self.length], path=self.path[: self.length])


def spans_processes(progress: Progress) -> bool:
    return not all(
        getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(progress.state)
    )


def _is_key(leaf: PyTree) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def on_host(leaf: PyTree) -> np.ndarray:
    return to_host(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def pack(progress: Progress) -> tuple[dict[str, np.ndarray], dict[str, jax.Array]]:
    """What one process can store, and what no process has whole."""
    groups = {"state": progress.state, "params": progress.state.iterate.params}
    named = {
        f"{name}.{k}": x for name, own in groups.items() for k, x in enumerate(jax.tree.leaves(own))
    }
    arrays = {name: on_host(x) for name, x in named.items() if not is_spread(x)}
    steps = zip(*map(jax.tree.leaves, progress.path), strict=True)
    arrays |= {f"path.{k}": np.stack(values) for k, values in enumerate(steps)}
    return arrays, {name: x for name, x in named.items() if name not in arrays}


def placed_like(array: np.ndarray, like: jax.Array) -> jax.Array:
    if not like.committed:
        return jax.device_put(np.asarray(array))
    return jax.make_array_from_callback(array.shape, like.sharding, array.__getitem__)


def unpack(path: Path, header: dict, arrays: Named, blank: PyTree, init: Callable) -> Progress:
    """`init(params)` gives a state like `blank`. A method that kept another state in format 1
    starts again from the latest parameters."""

    def group(name: str) -> list[np.ndarray]:
        count = sum(key.startswith(f"{name}.") for key in arrays)
        return [arrays[f"{name}.{k}"] for k in range(count)]

    def place(array: np.ndarray, like: jax.Array) -> jax.Array:
        if _is_key(like):
            return jax.random.wrap_key_data(jax.device_put(array), impl=jax.random.key_impl(like))
        if array.shape != like.shape or array.dtype != like.dtype:
            raise InputError(f"{path}: The checkpoint is of another problem or method.")
        return placed_like(array, like)

    def like(blank: PyTree, name: str) -> PyTree:
        leaves, structure = jax.tree.flatten(blank)
        if len(leaves) != len(group(name)):
            raise InputError(f"{path}: The checkpoint is of another problem or method.")
        return jax.tree.unflatten(structure, map(place, group(name), leaves))

    shape = jax.tree.structure(blank.iterate.params)
    steps = [jax.tree.unflatten(shape, step) for step in zip(*group("path"), strict=True)]
    past = len(header["history"]), header["history"], steps
    if header["format_version"] > 1:
        return Progress(like(blank, "state"), *past, header["restarts"], tuple(header["fallbacks"]))
    try:
        return Progress(like(blank, "state"), *past)
    except InputError:
        return Progress(init(like(blank.iterate.params, "params")), *past)
