"""The options that the commands share: where and in which precision they run, and `--resume`."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from difphys.cli._options import Device, Precision, Resume
from difphys.errors import InputError
from difphys.settings import Named, configure, default_precision, parse_device

# None of these changes which problem is solved. Of two dates, only the days between them do.
_INCIDENTAL = ("out", "overwrite", "max_steps", "date", "second_date")


@dataclasses.dataclass(frozen=True)
class Job:
    """One call of a command. `cleanup` is closed when the command ends."""

    arguments: Named
    resume: bool | None  # None if the command keeps no checkpoints
    device: str | None
    precision: str | None
    cleanup: contextlib.ExitStack

    def identity(self) -> dict[str, str]:
        """Its flags, with the content of each file in place of its name."""
        given = {k: v for k, v in self.arguments.items() if k not in _INCIDENTAL}
        given["device"] = self.device  # other rounding would give each later stage another start
        return {name.replace("_", "-"): _fingerprint(value) for name, value in given.items()}

    def inputs(self) -> list[Path]:
        """Every argument that may name a file to be read."""
        given = (value for name, value in self.arguments.items() if name != "out")
        values = (v for value in given for v in (value if isinstance(value, list) else [value]))
        return [Path(v) for v in values if isinstance(v, str | Path) and os.path.isfile(v)]

    def set_up(self, command: str, x64: bool, splits: bool = False) -> tuple[list | None, str]:
        """Configure JAX. Gives the devices, if any were asked for, and the precision."""
        if self.device is not None and parse_device(self.device)[1] > 1 and not splits:
            raise InputError(f"`difphys {command}` runs on one device; leave out the count.")
        devices = configure(device=self.device, cache=True)
        precision = self.precision or default_precision(x64)
        configure(precision=precision)
        return devices or None, precision


_jobs: list[Job] = []


def current() -> Job:
    return _jobs[-1]


def as_job(command: Callable[..., None], resumable: bool = True) -> Callable[..., None]:
    """The command with those options added. It finds them in `current()`."""

    @functools.wraps(command)
    def wrapper(
        *, device: str | None, precision: Any, resume: bool | None = None, **arguments: Any
    ) -> None:
        if device is not None:
            parse_device(device)
        with contextlib.ExitStack() as cleanup:
            _jobs.append(Job(arguments, resume, device, precision and precision.value, cleanup))
            cleanup.callback(_jobs.pop)
            command(**arguments)

    added = {"resume": (Resume, False), "device": (Device, None), "precision": (Precision, None)}
    parameters = [*inspect.signature(command).parameters.values()] + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
        for name, (kind, default) in added.items()
        if resumable or name != "resume"
    ]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _fingerprint(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_fingerprint, value))
    if type(value) is str and os.path.isfile(value):  # an option that takes numbers or a file
        value = Path(value)
    if not isinstance(value, Path):
        return str(value)
    total = hashlib.blake2b(digest_size=10)
    for path in _files(value):
        total.update(os.fsencode(path.relative_to(value)))  # in a folder, names may carry times
        with contextlib.suppress(OSError), path.open("rb") as file:
            total.update(hashlib.file_digest(file, "blake2b").digest())
    return total.hexdigest()


def _files(path: Path) -> list[Path]:
    """A folder of inputs may also hold that of the results, which is not part of it."""
    from difphys.io import files_of

    if not path.is_dir():
        return [path] if path.is_file() else []
    out = current().arguments["out"].resolve()
    return [p for p in files_of(path) if out == path.resolve() or out not in p.resolve().parents]
