"""The folder that a command writes its result to, and `result.json` in it."""

import contextlib
import json
import math
import os
import platform
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from difphys._errors import InputError
from difphys.io._files import PathLike, blaming, damaged, reading, system_failure

RESULT = "result.json"
FORMAT_VERSION = 1

_PACKAGES = (
    *("difphys", "jax", "jaxlib", "numpy", "scipy"),
    *("equinox", "diffrax", "optax", "pyamg", "meshio"),
)
_PREFIX = ".difphys-"


class ResultFolder:
    """A destination that is checked before the work starts and filled in one go after it.

        folder = ResultFolder(path, overwrite, ["report.html", "fit.vtu"])
        ...
        with folder.staging() as stage:
            write_result(stage, values)

    Args:
        path: The folder; it need not exist yet, and the check does not create it.
        overwrite: Whether existing files may be replaced.
        files: The names of the files to come, besides `result.json`.

    Raises:
        InputError: If the folder cannot be written, or a file in it would be replaced.
    """

    def __init__(self, path: PathLike, overwrite: bool = False, files: Iterable[str] = ()):
        self.path, self.overwrite = Path(path), overwrite
        with blaming(self.path, "written"):
            missing = self._missing_folders()
            nearest = missing[-1].parent if missing else self.path
            if not nearest.is_dir():
                culprit = f"'{nearest}'" if missing else "This"
                raise InputError(f"{culprit} is a file, not a folder.")
            self._check_free([RESULT, *files])
            # Permission bits do not tell of read-only mounts or access lists; a trial does.
            os.rmdir(tempfile.mkdtemp(dir=nearest, prefix=_PREFIX))

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield an empty folder, and move its files into place if the block succeeds.

        On any failure the destination is left as it was. `result.json` comes last, so that a folder
        that has one holds a whole result even if the process is killed.
        """
        created = self._missing_folders()
        stage = None
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            stage = Path(tempfile.mkdtemp(dir=self.path, prefix=_PREFIX))
            yield stage
            with blaming(self.path, "written"):
                self._publish(stage)
            created = []
        except OSError as error:
            raise InputError(f"{self.path}: {system_failure(error, 'written')}") from error
        except InputError as error:
            # The user knows a file by its destination.
            message = str(error).replace(str(stage), str(self.path)) if stage else str(error)
            raise InputError(message) from error.__cause__
        finally:
            if stage is not None:
                shutil.rmtree(stage, ignore_errors=True)
            for folder in created:
                with contextlib.suppress(OSError):
                    folder.rmdir()

    def _missing_folders(self) -> list[Path]:
        """The folders that have to be created, the innermost first."""
        return [folder for folder in (self.path, *self.path.parents) if not os.path.lexists(folder)]

    def _check_free(self, names: Iterable[str]) -> None:
        for name in names:
            if (self.path / name).is_dir():
                raise InputError(f"It holds a folder named {name}, where a file has to go.")
            if not self.overwrite and os.path.lexists(self.path / name):
                what = "an earlier result" if name == RESULT else f"a file named {name}"
                raise InputError(
                    f"It already holds {what}; pass --overwrite to replace it, "
                    "or choose another folder with --out."
                )

    def _publish(self, stage: Path) -> None:
        names = sorted(os.listdir(stage), key=lambda name: (name == RESULT, name))
        self._check_free(reversed(names))
        backup = Path(tempfile.mkdtemp(dir=self.path, prefix=_PREFIX))
        earlier = [name for name in reversed(names) if os.path.lexists(self.path / name)]
        moves = [(self.path / name, backup / name) for name in earlier]
        moves += [(stage / name, self.path / name) for name in names]
        done = []
        try:
            for source, target in moves:
                os.replace(source, target)
                done.append((source, target))
        except BaseException:
            # Should this fail as well, the backup stays, and with it the earlier result.
            for source, target in reversed(done):
                os.replace(target, source)
            backup.rmdir()
            raise
        shutil.rmtree(backup, ignore_errors=True)


def write_result(folder: Path, values: Mapping[str, Any]) -> None:
    """Write `result.json` as strict JSON, adding `format_version` and `versions`.

    Arrays become lists, paths strings, and numbers that are not finite null.
    """
    content = _plain({"format_version": FORMAT_VERSION, **values, "versions": versions()})
    (folder / RESULT).write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", "utf-8")


def read_result(folder: Path, command: str) -> dict[str, Any]:
    """The content of the `result.json` that `command` wrote to a folder."""
    wanted = f"give the folder that `difphys {command}` wrote its result to."
    with blaming(folder, "read"):
        if not folder.is_dir():
            state = "This is a file" if folder.exists() else "The folder does not exist"
            raise InputError(f"{state}; {wanted}")
        if not (folder / RESULT).exists():
            raise InputError(f"It holds no {RESULT}; {wanted}")
    with reading(folder / RESULT) as file:
        try:
            content = json.loads(file.read_bytes())
        except (ValueError, RecursionError) as error:
            raise damaged(error) from error
        version = content.get("format_version") if isinstance(content, dict) else None
        if not isinstance(version, int):
            raise InputError(f"It was not written by difphys; {wanted}")
        if version > FORMAT_VERSION:
            raise InputError(
                f"It has format version {version}, and this difphys reads up to {FORMAT_VERSION}; "
                "upgrade difphys."
            )
        if content.get("command") != command:
            raise InputError(f"It is a result of `difphys {content.get('command')}`; {wanted}")
        return content


def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages that a result depends on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
