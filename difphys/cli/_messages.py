"""The library's messages know roles and arguments, where a command's user knows files and flags."""

import re
from collections.abc import Mapping

from difphys._errors import InputError


def with_flags(message: str) -> str:
    return re.sub(r"`(\w+)`", lambda match: "--" + match[1].replace("_", "-"), message)


def in_users_words(error: InputError, files: Mapping[str, object]) -> InputError:
    """The error, after the file of the first role that it mentions."""
    found = re.search("|".join(files), str(error))
    prefix = f"{files[found[0]]}: " if found and files[found[0]] else ""
    return InputError(prefix + with_flags(str(error)))
