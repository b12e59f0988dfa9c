"""Arrays that span processes, each of which stores its own shards in a file beside a checkpoint."""

import contextlib
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from difphys.optimize._archive import DamagedError, Format

SUFFIX = ".shards"
_FORMAT = Format("part of a checkpoint", 1, frozenset({"places"}))


def is_spread(leaf: jax.Array) -> bool:
    """Whether no process has all of it."""
    return isinstance(leaf, jax.Array) and not (
        leaf.is_fully_addressable or leaf.is_fully_replicated
    )


def everywhere(holds: bool) -> bool:
    """Whether it holds in all processes, each of which must ask."""
    from jax.experimental.multihost_utils import process_allgather

    return bool(process_allgather(holds).all())


def _file(checkpoint: Path, step: int, process: int | str) -> Path:
    return checkpoint.with_name(f"{checkpoint.name.partition('.')[0]}.{step}-{process}{SUFFIX}")


def write(checkpoint: Path, step: int, arrays: Mapping[str, jax.Array]) -> dict:
    """This process's shards. Gives what the checkpoint's header must say of them."""
    parts, places = {}, {}
    for name, array in arrays.items():
        for k, shard in enumerate(s for s in array.addressable_shards if s.replica_id == 0):
            parts[f"{name}.{k}"] = np.asarray(shard.data)
            places[f"{name}.{k}"] = (
                name,
                [axis.start or 0 for axis in shard.index],
                shard.data.shape,
            )
    _FORMAT.write(_file(checkpoint, step, jax.process_index()), {"places": places}, parts)
    kinds = {name: (array.shape, str(array.dtype)) for name, array in arrays.items()}
    return {"step": step, "processes": jax.process_count(), "arrays": kinds}


def keep_only(checkpoint: Path, steps: set[int]) -> None:
    """Of this process's files."""
    kept = {_file(checkpoint, step, jax.process_index()) for step in steps}
    pattern = f"{checkpoint.name.partition('.')[0]}.*-{jax.process_index()}{SUFFIX}"
    with contextlib.suppress(OSError):
        for path in set(checkpoint.parent.glob(pattern)) - kept:
            path.unlink()


class Stored:
    """Reads as much of an array as is asked for, however the processes were split that wrote it."""

    def __init__(self, shape: list[int], dtype: str):
        self.shape, self.dtype = tuple(shape), np.dtype(dtype)
        self.parts: list[tuple[Path, str, np.ndarray, np.ndarray]] = []

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        low, high = np.array([s.indices(n)[:2] for s, n in zip(index, self.shape, strict=True)]).T
        result, missing = np.empty(high - low, self.dtype), np.prod(high - low)
        for path, member, start, size in self.parts:
            first, last = np.maximum(low, start), np.minimum(high, start + size)
            if (first < last).all():
                own = _FORMAT.read(path, [member])[1][member]
                there, here = (tuple(map(slice, first - at, last - at)) for at in (start, low))
                result[here], missing = own[there], missing - np.prod(last - first)
        if missing:
            raise DamagedError(f"{self.parts[0][0].parent}: A checkpoint lacks some of its shards.")
        return result

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return self[(slice(None),) * len(self.shape)]


def read(checkpoint: Path, about: Mapping) -> dict[str, Stored]:
    found = {name: Stored(*kind) for name, kind in about["arrays"].items()}
    for process in range(about["processes"]):
        path = _file(checkpoint, about["step"], process)
        for member, (name, start, size) in _FORMAT.read(path, [])[0]["places"].items():
            found[name].parts.append((path, member, np.array(start), np.array(size)))
    return found
