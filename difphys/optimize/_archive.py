"""A NumPy archive with a JSON header, as checkpoints and results are stored."""

import contextlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from difphys.errors import InputError
from difphys.settings import Named

PARTIAL = ".partial"
_HEADER = "header.json"


class DamagedError(Exception):
    """The file is not what was written."""


class Format(NamedTuple):
    """What a file holds, for messages; its latest version; and the keys that its header needs."""

    name: str
    version: int
    keys: frozenset[str]

    def write(
        self,
        path: Path,
        header: Mapping[str, object],
        arrays: Mapping[str, np.ndarray],
        earlier: Path | None = None,
    ) -> None:
        """If this fails or is killed, the last whole file is still there, or moved to `earlier`."""
        content = {"format_version": self.version, "kind": self.name, **header, "arrays": [*arrays]}
        partial = path.with_name(f"{path.stem}-{uuid.uuid4().hex}{PARTIAL}")
        try:
            with open(partial, "xb") as file:
                with zipfile.ZipFile(file, "w") as archive:
                    archive.writestr(_HEADER, json.dumps(content))
                    for name, array in arrays.items():
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, array, allow_pickle=False)
                file.flush()
                os.fsync(file.fileno())
            if earlier is not None:
                with contextlib.suppress(FileNotFoundError):
                    os.replace(path, earlier)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)

    def read(
        self, path: Path, names: list[str] | None = None
    ) -> tuple[Named, dict[str, np.ndarray]]:
        """The header, and the named arrays; by default all. Checksums are verified."""
        try:
            with zipfile.ZipFile(path) as archive:
                if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                    raise ValueError("it is compressed")
                header = json.loads(archive.read(_HEADER))
                if header.get("kind", "checkpoint") != self.name:
                    raise InputError(f"{path}: It is no {self.name}.")
                if header["format_version"] > self.version:
                    raise InputError(
                        f"{path}: It has format version {header['format_version']}, and this "
                        f"difphys reads up to {self.version}; upgrade difphys."
                    )
                if not self.keys | {"arrays"} <= header.keys():
                    raise ValueError("its header is incomplete")
                return header, {
                    name: np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                    for name in (header["arrays"] if names is None else names)
                }
        except (InputError, MemoryError):
            raise
        except FileNotFoundError:
            raise DamagedError(f"{path}: It does not exist.") from None
        except Exception as error:  # a damaged archive can raise nearly anything
            raise DamagedError(f"{path}: The {self.name} is damaged ({error}).") from error
