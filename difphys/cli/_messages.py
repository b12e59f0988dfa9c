"""The library's messages know arguments, where a command's user knows files and flags."""

import contextlib
import re
from collections.abc import Iterator, Mapping

from difphys.errors import InputError


def with_flags(message: str) -> str:
    """Messages mark an argument as `argument`, which a command shows as its flag."""
    return re.sub(r"`(\w+)`", lambda m: "--" + m[1].replace("_", "-"), message)


@contextlib.contextmanager
def naming(files: Mapping[str, object]) -> Iterator[None]:
    """Puts the `files` of the arguments that an `InputError` blames in front of its message."""
    try:
        yield
    except InputError as error:
        blamed = " and ".join(str(files[name]) for name in error.arguments if files.get(name))
        raise InputError(f"{blamed}: " * bool(blamed) + with_flags(str(error))) from error
