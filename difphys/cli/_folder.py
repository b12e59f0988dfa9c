"""The folder that a command writes its result to."""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from difphys.errors import InputError
from difphys.io import RESULT, PathLike, blaming, result_files, system_failure

_PREFIX = ".difphys-"
_ELSE = "choose another folder with --out."


class ResultFolder:
    """A destination that is checked before the work starts and filled in one go after it.

        folder = ResultFolder(path, overwrite, ["report.html", "fit.vtu"])
        ...
        with folder.staging() as stage:
            write_result(stage, values)

    Args:
        path: The folder; it need not exist yet, and the check does not create it.
        overwrite: Whether an earlier result may be removed. No other file ever is.
        files: The names of the files to come, besides `result.json`.
        inputs: Files that must stay, even if they are part of the earlier result.

    Raises:
        InputError: If the folder cannot be written, or a file in it would be replaced.
    """

    def __init__(
        self,
        path: PathLike,
        overwrite: bool = False,
        files: Iterable[str] = (),
        inputs: Iterable[Path] = (),
    ):
        self.path, self.overwrite, self._inputs = Path(path), overwrite, list(inputs)
        with blaming(self.path, "written"):
            missing = self._missing_folders()
            nearest = missing[-1].parent if missing else self.path
            if not nearest.is_dir():
                culprit = f"'{nearest}'" if missing else "This"
                raise InputError(f"{culprit} is a file, not a folder.")
            self._to_remove([RESULT, *files])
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

    def _to_remove(self, names: Iterable[str]) -> list[str]:
        """The earlier result, `result.json` first, after checking that these names are free."""
        listed = result_files(self.path) or _remnant(self.path)
        earlier = [name for name in listed if (self.path / name).is_file()]
        inputs = [p for p in self._inputs if p.is_file()]
        for name in names:
            if not os.path.lexists(path := self.path / name):
                continue
            if path.exists() and any(map(path.samefile, inputs)):
                raise InputError(f"Its {name} is an input, which the result would replace; {_ELSE}")
            if name not in earlier:
                what = f"{'folder' if path.is_dir() else 'file'} named {name}"
                raise InputError(f"It holds a {what}, which is no part of a result; {_ELSE}")
            if not self.overwrite:
                raise InputError(
                    f"It already holds an earlier result; pass --overwrite, or {_ELSE}"
                )
        kept = [name for name in earlier if any(map((self.path / name).samefile, inputs))]
        return sorted(set(earlier) - set(kept), key=lambda name: name != RESULT)

    def _publish(self, stage: Path) -> None:
        names = sorted(os.listdir(stage), key=lambda name: (name == RESULT, name))
        earlier = self._to_remove(reversed(names))
        backup = Path(tempfile.mkdtemp(dir=self.path, prefix=_PREFIX))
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


def _remnant(folder: Path) -> set[str]:
    """A `result.json` that is empty or cut short is no other program's, and says nothing more."""
    try:
        return set() if json.loads((folder / RESULT).read_bytes()) else {RESULT, "report.html"}
    except ValueError:
        return {RESULT, "report.html"}
    except (OSError, RecursionError):
        return set()
