"""Arrays that are split over devices. JAX and its compiler do the work; these helpers only ask."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array, Device
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from difphys.base._types import AnyArray, PyTree
from difphys.errors import InputError


def is_split(values: PyTree) -> bool:
    """Whether some array is known to lie in parts on several devices."""
    return any(map(_is_split, jax.tree.leaves(values)))


def _is_split(leaf: PyTree) -> bool:
    concrete = isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer)
    return concrete and isinstance(leaf.sharding, NamedSharding) and not leaf.is_fully_replicated


def automatic(array: AnyArray) -> AnyArray:
    """The same parts, under a mesh that leaves the layout of intermediate values to the compiler.

    `jax.make_mesh` gives one that wants the layout stated for every gather and reshape.
    """
    if isinstance(array, jax.core.Tracer) or not isinstance(array, Array):
        return array
    sharding = array.sharding
    if not isinstance(sharding, NamedSharding) or AxisType.Explicit not in sharding.mesh.axis_types:
        return array
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    parts = [shard.data for shard in array.addressable_shards]
    return jax.make_array_from_single_device_arrays(
        array.shape, NamedSharding(mesh, sharding.spec), parts
    )


def mesh_for(devices: Sequence[jax.Device] | None) -> Mesh | None:
    """All the devices in one row; None if there is nothing to split."""
    if devices is None or len(check_devices(devices)) == 1:
        return None
    _warn_of_overlap(devices)
    return Mesh(np.array(devices), ("slabs",))


def _warn_of_overlap(devices: Sequence[jax.Device]) -> None:
    """With several threads, XLA overlaps independent loops on a CPU, in an order that differs from
    process to process. Their messages then cross."""
    processes = {device.process_index for device in devices if device.platform == "cpu"}
    serial = len(processes) == len(devices) and os.environ.get("PJRT_NPROC") == "1"
    if len(processes) > 1 and not serial:
        warnings.warn(
            "A computation that spans the CPUs of several processes may hang or crash, unless each "
            "has one device and one thread. Start them with the variable PJRT_NPROC=1.",
            RuntimeWarning,
            stacklevel=1,
        )


def check_devices(devices: Sequence[Device] | None) -> list[jax.Device]:
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else []
    if not (listed and all(isinstance(device, jax.Device) for device in listed)):
        raise InputError(f"devices must be a list such as `jax.devices()`, not {devices!r}.")
    return listed


def spread(array: AnyArray, mesh: Mesh | None, dim: int) -> AnyArray:
    """Split a field along the first of its `dim` last axes that divides evenly, as stored arrays
    must. If none does, each device gets a copy."""
    if mesh is None:
        return array
    values = to_host(array)
    axes = range(values.ndim - dim, values.ndim) if values.ndim >= dim else ()
    even = [axis for axis in axes if values.shape[axis] % mesh.size == 0]
    sharding = NamedSharding(mesh, along(mesh, even[0]) if even else PartitionSpec())
    return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)


def to_host(array: AnyArray) -> np.ndarray:
    """The whole array. If it spans processes, all of them must make this call."""
    if isinstance(array, np.ndarray):
        return array
    if isinstance(array, Array) and not (array.is_fully_addressable or array.is_fully_replicated):
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(array, tiled=True)
    return np.asarray(array)


def active_mesh(array: Array) -> AbstractMesh | None:
    """The mesh over which the compiler lays out the computation that `array` is part of."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        mesh = jax.typeof(array).sharding.mesh
    usable = not mesh.empty and mesh.size > 1 and set(mesh.axis_types) == {AxisType.Auto}
    return mesh if usable else None


def along(mesh: Mesh | AbstractMesh, axis: int) -> PartitionSpec:
    """Slabs: one axis of an array split over all devices."""
    return PartitionSpec(*[None] * axis, mesh.axis_names)


def in_slabs(array: Array) -> Array:
    """Ask for slabs along the first axis, if the computation is split at all."""
    return _constrained(array, lambda mesh: along(mesh, 0))


def on_every_device(array: Array) -> Array:
    """Ask for a copy on each, for an array that is too small to split."""
    return _constrained(array, lambda mesh: PartitionSpec())


def _constrained(array: Array, spec: Callable[[AbstractMesh], PartitionSpec]) -> Array:
    mesh = active_mesh(array)
    if mesh is None or not isinstance(array, jax.core.Tracer):
        return array
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, spec(mesh)))


class Unconstrained(NamedTuple):
    """Arrays of no shape that a `Layout` knows, which it would otherwise copy to every device."""

    values: PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the arrays that a user gave are split, so that arrays like them can be split alike.

    `parts` pairs a shape, from its first split axis on, with the devices along each of those axes.
    """

    mesh: Mesh | None
    parts: tuple[tuple[tuple[int, ...], tuple], ...]

    @classmethod
    def of(cls, values: PyTree) -> Self:
        split = list(filter(_is_split, jax.tree.leaves(values)))
        if len({leaf.sharding.mesh for leaf in split}) > 1:
            raise InputError("The arrays are split over different meshes of devices; use one.")
        if split:
            _warn_of_overlap(list(split[0].sharding.device_set))
        parts: dict[tuple[int, ...], tuple] = {}
        for leaf in split:
            spec = tuple(leaf.sharding.spec)
            first = next(axis for axis, names in enumerate(spec) if names)
            parts.setdefault(leaf.shape[first:], spec[first:])
        longest_first = sorted(parts.items(), key=lambda part: -len(part[0]))
        return cls(split[0].sharding.mesh if split else None, tuple(longest_first))

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """While tracing: lets the grid operators see the mesh."""
        if self.mesh is None:
            yield
            return
        with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):
            yield

    def keep(self, values: PyTree) -> PyTree:
        """While tracing: split each array that ends in a known shape, and copy the others."""
        mesh = self.mesh
        if mesh is None:
            return values

        def constrain(leaf: Array) -> Array:
            if not isinstance(leaf, Array | np.ndarray):
                return leaf
            specs = (
                PartitionSpec(*[None] * (leaf.ndim - len(shape)), *spec)
                for shape, spec in self.parts
                if leaf.shape[-len(shape) :] == shape
            )
            sharding = NamedSharding(mesh, next(specs, PartitionSpec()))
            return jax.lax.with_sharding_constraint(leaf, sharding)

        return jax.tree.map(constrain, values, is_leaf=lambda x: isinstance(x, Unconstrained))
