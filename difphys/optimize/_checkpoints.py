"""A folder in which the fits of one job leave their state, so that the job can go on later.

A job is resumed by running it again. Each fit is known by its start, its method and its problem;
one that had finished returns at once, and so leads to the same start of the next.
"""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import math
import os
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from difphys.base import PyTree, is_split
from difphys.errors import InputError
from difphys.optimize import _archive as archive
from difphys.optimize import _shards as shards
from difphys.optimize._method import Method
from difphys.optimize._snapshot import Progress, on_host, pack, spans_processes, unpack
from difphys.settings import Named

_WORK_PER_WRITE = 20  # so that writing takes at most a twentieth of the time
_LEAST_SECONDS, _BYTES_PER_SECOND = 0.25, 3e8
_SAMPLES = 10_000  # entries of each of a problem's arrays that go into a fit's name

_FORMAT = archive.Format("checkpoint", 3, frozenset({"job", "history"}))


class Checkpoints:
    """Checks the folder, and refuses it if it belongs to another job.

    Args:
        folder: it is made when the first checkpoint is written.
        job: gives what tells this job from others, under names for a message: texts, which must
            be equal, and lists of numbers, which must agree to `tolerance`.
        resume: whether to go on from what the folder holds. If not, it must hold nothing.
        flags: how the user asks to go on, and to start anew.
        replace: whether to drop what the folder holds, once there is a fit to take its place.
        objective: is stored with each checkpoint, for its parameters. Without one, the fits may be
            of many problems, and are told apart by their arrays.
    """

    def __init__(
        self,
        folder: str | os.PathLike,
        job: Callable[[], Named],
        resume: bool,
        flags: tuple[str, str] = ("`resume=True`", "choose another folder"),
        tolerance: float = 0.0,
        replace: bool = False,
        objective: Callable[[PyTree], float] | None = None,
    ):
        self.folder, self.job, self.resume = Path(folder), functools.cache(job), resume
        self.objective, self._replace, self._remedy = objective, replace, flags[1]
        self._seen: collections.Counter[str] = collections.Counter()
        self._open: set[Slot] = set()
        self._lock = threading.Lock()
        self._check_writable()
        found = [] if replace else checkpoint_files(self.folder)
        if found and not resume:
            raise InputError(
                f"{self.folder}: It holds checkpoints of an earlier run. Pass {flags[0]} to go on "
                f"from them, or {flags[1]}."
            )
        if found and (other := _differences(_job_in(found, flags[1]), self.job(), tolerance)):
            raise self.refusal(other)

        for unfinished in self.folder.glob(f"fit-*{archive.PARTIAL}"):
            unfinished.unlink(missing_ok=True)

    def refusal(self, differences: list[str]) -> InputError:
        return InputError(
            f"{self.folder}: Its checkpoints are of another problem, which differs in "
            f"{', '.join(differences)}. To start anew, {self._remedy}."
        )

    def best(self) -> tuple[float, list[np.ndarray]] | None:
        """The least objective that is stored, and the leaves of its parameters."""
        found = []
        for path in checkpoint_files(self.folder):
            with contextlib.suppress(archive.DamagedError):
                header = _FORMAT.read(path, [])[0]
                if math.isfinite(header.get("objective", math.nan)):
                    found.append((header["objective"], path))
        for value, path in sorted(found):
            with contextlib.suppress(archive.DamagedError):
                arrays = _read(path, "params.")[1]
                return value, [np.asarray(arrays[f"params.{k}"]) for k in range(len(arrays))]
        return None

    def _check_writable(self) -> None:
        nearest = next(p for p in (self.folder, *self.folder.parents) if os.path.lexists(p))
        try:
            os.rmdir(tempfile.mkdtemp(dir=nearest, prefix=".difphys-"))
        except (NotADirectoryError, PermissionError, FileNotFoundError) as error:
            raise InputError(f"{self.folder}: It cannot be written ({error.strerror}).") from None
        except OSError:
            pass  # a full disk must not keep anyone from resuming

    @contextlib.contextmanager
    def slot(self, problem: PyTree, params: PyTree, method: Method) -> Iterator["Slot"]:
        arrays = (
            x for x in jax.tree.leaves(problem) if eqx.is_inexact_array(x) and not is_split(x)
        )
        samples = [on_host(x).ravel()[:: 1 + x.size // _SAMPLES] for x in arrays]
        key = digest([describe_method(method), params, samples if self.objective is None else []])
        with self._lock:
            if self._replace and not self._seen:
                remove_checkpoints(self.folder)
            self._seen[key] += 1
            slot = Slot(self, self.folder / f"fit-{key}-{self._seen[key]}.npz")
        self._open.add(slot)
        try:
            yield slot
        finally:
            self._open.discard(slot)

    def flush(self) -> None:
        """Write the last whole step of each fit that is under way."""
        for slot in list(self._open):
            slot.write()


def checkpoint_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("fit-*.npz"))


def remove_checkpoints(folder: Path) -> None:
    """Delete the checkpoints, and the folder if it holds nothing else."""
    with contextlib.suppress(OSError):
        for path in [
            *checkpoint_files(folder),
            *folder.glob(f"fit-*{archive.PARTIAL}"),
            *folder.glob("fit-*.damaged"),
            *folder.glob(f"fit-*{shards.SUFFIX}"),
        ]:
            path.unlink()
        folder.rmdir()


class Slot:
    """The checkpoint of one fit."""

    def __init__(self, owner: Checkpoints, path: Path):
        self._owner, self._path, self._earlier = owner, path, path.with_suffix(".earlier.npz")
        self._latest: Progress | None = None
        self._written, self._cost = time.perf_counter(), 0.0
        self._warned, self._steps = False, list[int]()  # those of the two files

    def restore(self, blank: PyTree, init: Callable) -> Progress | None:
        """The newest whole checkpoint, laid out like the method's first state."""
        together = any(map(shards.is_spread, jax.tree.leaves(blank)))
        for path in (self._path, self._earlier):
            if self._owner.resume and path.exists():
                try:
                    progress, cause = unpack(path, *_read(path), blank, init), ""
                except archive.DamagedError as error:
                    progress, cause = None, str(error)
                # Each process reads only its own shards, and so alone sees damage to those.
                if shards.everywhere(not cause) if together else not cause:
                    self._steps = [progress.length] if progress else []
                    return progress
                cause = cause or f"{path}: Another process's part of it is damaged."
                warnings.warn(f"{cause} Going on from before it.", RuntimeWarning, stacklevel=2)
                # Out of the way, or the next write would put it in place of the good one.
                with contextlib.suppress(OSError):
                    path.replace(path.with_suffix(".damaged"))
        return None

    def note(self, progress: Progress) -> None:
        """Take note of a step, and write it if enough work has been done since the last write."""
        self._latest, leaves = progress, jax.tree.leaves(progress.state)
        cost = self._cost or sum(leaf.nbytes for leaf in leaves) / _BYTES_PER_SECOND
        unsaved = time.perf_counter() - self._written
        due = unsaved >= max(_WORK_PER_WRITE * cost, _LEAST_SECONDS)
        if spans_processes(progress):
            from jax.experimental.multihost_utils import broadcast_one_to_all

            due = bool(broadcast_one_to_all(due))
        if due:
            self.write()

    def write(self) -> None:
        progress, began = self._latest, time.perf_counter()
        if progress is None:
            return
        progress = progress.settled()
        arrays, spread = pack(progress)
        header: dict = {"job": self._owner.job(), "history": progress.history}
        header |= {"restarts": progress.restarts, "fallbacks": progress.fallbacks}
        if self._owner.objective is not None:
            header["objective"] = self._owner.objective(progress.state.iterate.params)
        together = spans_processes(progress)
        written = not spread or self._attempt(
            lambda: header.update(shards=shards.write(self._path, progress.length, spread))
        )
        # A checkpoint counts once its header is there, which therefore comes after all shards.
        if shards.everywhere(written) if spread else written:
            if jax.process_index() == 0 or not together:
                written = self._attempt(
                    lambda: _FORMAT.write(self._path, header, arrays, self._earlier)
                )
            if shards.everywhere(written) if together else written:
                self._latest, self._steps = None, [*self._steps[-1:], progress.length]
                shards.keep_only(self._path, set(self._steps))
        self._written = time.perf_counter()
        self._cost = self._written - began

    def _attempt(self, write: Callable[[], None]) -> bool:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write()
        except OSError as error:
            if not self._warned:
                message = (
                    f"{self._path.parent}: A checkpoint could not be written ({error.strerror})"
                )
                warnings.warn(f"{message}. The fit goes on.", RuntimeWarning, stacklevel=2)
            self._warned = True
            return False
        return True


def _read(path: Path, prefix: str = "") -> tuple[Named, Named]:
    """The header, and the arrays whose names start so."""
    header = _FORMAT.read(path, [])[0]
    arrays: Named = _FORMAT.read(path, [n for n in header["arrays"] if n.startswith(prefix)])[1]
    spread = shards.read(path, header["shards"]) if "shards" in header else {}
    return header, arrays | {name: x for name, x in spread.items() if name.startswith(prefix)}


def digest(values: PyTree) -> str:
    """Of texts and arrays."""
    total = hashlib.blake2b(digest_size=10)
    for leaf in jax.tree.leaves(values):
        array = np.asarray(leaf) if isinstance(leaf, str) else on_host(leaf)
        total.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()


def describe_method(method: Method) -> str:
    """Its options that differ from the defaults. A resumed fit may be given more steps."""

    def plain(value: PyTree) -> PyTree:
        return float(f"{value:.6g}") if eqx.is_inexact_array(value) and not value.ndim else value

    options = {
        field.name: value
        for field in dataclasses.fields(method)
        if isinstance(value := plain(getattr(method, field.name)), int | float | str)
        and value != field.default
        and field.name != "max_steps"
    }
    return f"{type(method).__name__}{options}"


def _job_in(paths: list[Path], remedy: str) -> Named:
    for path in paths:
        try:
            return _FORMAT.read(path, [])[0]["job"]
        except archive.DamagedError as error:
            cause = error
    raise InputError(f"{cause} No other one is whole; to start anew, {remedy}.")


def _differences(stored: Named, given: Named, tolerance: float) -> list[str]:
    def same(a: PyTree, b: PyTree) -> bool:
        if isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
            return np.allclose(a, b, rtol=tolerance, atol=0, equal_nan=True)
        return a == b

    # A later version may have more options, or fewer. With none in common, it is another job.
    names = [name for name in given if name in stored] or list(given)
    return [name for name in names if not same(stored.get(name), given[name])]
