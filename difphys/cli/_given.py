"""The files that a command is given. Imports JAX, so a command imports it late."""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path

from difphys.io._nifti import pair_of
from difphys.io._results import without_results

_DETACHED = re.compile(rb"(?im)^(?:ElementDataFile *=|data ?file:) *+(?!local\s)(.+?)\s*$")


def files_of(path: Path) -> list[Path]:
    """All that is read for it. Results and checkpoints in a folder are no part of that."""
    if path.is_dir():
        found = [p for p in path.rglob("*") if p.is_file() and not p.match("fit-*.npz*")]
        return without_results(sorted(found))
    parts, suffix = [path], path.suffix.lower()
    if suffix in (".hdr", ".img"):
        parts = list(pair_of(path))
    elif suffix in (".mha", ".mhd", ".nrrd", ".nhdr") and path.is_file():
        with path.open("rb") as stream:
            named = _DETACHED.search(stream.read(2**16))
        if named:  # a file, or else a list or a pattern of them
            data = path.parent / os.fsdecode(named[1])
            parts += [data] if os.path.isfile(data) else without_results([*path.parent.iterdir()])
    return sorted({part for part in parts if part.is_file()})


def digest(paths: Iterable[Path]) -> str:
    """A file's SHA-256. For several, that of their sorted digests, so that no name enters."""
    digests = []
    for file in (file for path in paths for file in files_of(path)):
        with file.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    joined = "".join(sorted(digests))
    return joined if len(digests) == 1 else hashlib.sha256(joined.encode()).hexdigest()
