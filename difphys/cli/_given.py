"""A digest of the files that a command is given."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from difphys.io import files_of


def digest(paths: Iterable[Path]) -> str:
    """A file's SHA-256. For several, that of their sorted digests, so that no name enters."""
    digests = []
    for file in (file for path in paths for file in files_of(path)):
        with file.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    joined = "".join(sorted(digests))
    return joined if len(digests) == 1 else hashlib.sha256(joined.encode()).hexdigest()
