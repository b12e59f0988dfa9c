"""The cells of a space, partitioned over devices."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from difphys.base import along, mesh_for
from difphys.errors import InputError
from difphys.fem._block import Block
from difphys.fem._domain import Domain
from difphys.linalg import index_array
from difphys.settings import Named


class Split(Domain):
    """Integrals like those of a `Space` or a `Mixed`, with a part of the cells on each device.

    METIS finds the parts. Fields and coefficients keep their order, and each device has all of
    them; it has only its own part of the geometry, and of a model's matrix. `evaluate` and
    `per_point` list the cells part by part, each padded to one length with cells of no weight.

    Args:
        space: A `Space` or a `Mixed`, which need not be kept.
        devices: Such as `jax.devices()`, also those of several processes.
    """

    def __init__(self, space: Domain, devices: Sequence[jax.Device]):
        if not isinstance(space, Domain) or any(p[0].cell is not None for p in space._patches):
            raise InputError("`Split` takes a `Space` or a `Mixed`.")
        self._numberings, self._counts = space._numberings, space._counts
        self._is_moved, self._patches = space._is_moved, space._patches
        if (mesh := mesh_for(devices)) is not None:
            self._patches = tuple((_split(block, mesh),) for (block,) in space._patches)


def _partition(nodes: np.ndarray, count: int) -> np.ndarray:
    """The part of each cell, from its nodes."""
    import pymetis

    if len(nodes) < 2 * count:
        return np.arange(len(nodes)) % count
    options = pymetis.Options(seed=0)
    return np.asarray(pymetis.part_mesh(count, nodes.tolist(), options).element_part)


def _split(block: Block, mesh: Mesh) -> Block:
    part = _partition(np.asarray(block.mesh_nodes).T, mesh.size)
    counts = np.bincount(part, minlength=mesh.size)
    live = np.arange(counts.max()) < counts[:, None]
    # The padding repeats a part's own cells, each as seldom as it can.
    places = (np.cumsum(counts) - counts)[:, None] + np.arange(counts.max()) % counts.clip(1)[
        :, None
    ]
    cell, live = np.argsort(part, kind="stable")[places.ravel() % len(part)], live.ravel()

    def placed(array: np.ndarray) -> jax.Array:
        sharding = NamedSharding(mesh, along(mesh, array.ndim - 1))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    own = {name: np.asarray(getattr(block, name))[..., cell] for name in _PER_CELL}
    own["weights"] = own["weights"] * live
    # Indices stay whole, since the analysis of a model reads them.
    changes: Named = {
        name: (placed if x.dtype.kind == "f" else index_array)(x) for name, x in own.items()
    }
    return dataclasses.replace(block, cell=index_array(cell), live=index_array(live), **changes)


_PER_CELL = "region", "mesh_nodes", "origin", "offsets", "inverse", "weights"
