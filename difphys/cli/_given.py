"""The files that a command is given. Imports JAX, so a command imports it late."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from difphys.io import _itk
from difphys.io._nifti import pair_of
from difphys.io._results import without_results


def files_of(path: Path) -> list[Path]:
    """All that is read for it. Results and checkpoints in a folder are no part of that."""
    if path.is_dir():
        found = [p for p in path.rglob("*") if p.is_file() and not p.match("fit-*.npz*")]
        return without_results(sorted(found))
    if path.suffix.lower() in _itk.EXTENSIONS and path.is_file():
        return sorted({path, *without_results(_itk.parts_of(path))})
    return sorted(part for part in set(pair_of(path)) if part.is_file())


def digest(paths: Iterable[Path]) -> str:
    """A file's SHA-256. For several, that of their sorted digests, so that no name enters."""
    digests = []
    for file in (file for path in paths for file in files_of(path)):
        with file.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    joined = "".join(sorted(digests))
    return joined if len(digests) == 1 else hashlib.sha256(joined.encode()).hexdigest()
