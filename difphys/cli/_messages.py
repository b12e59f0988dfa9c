"""The library's messages know roles and arguments, where a command's user knows files and flags."""

import re
from collections.abc import Mapping

from difphys.errors import InputError


def with_flags(message: str) -> str:
    """Each `argument` as its flag."""
    return re.sub(r"`(\w+)`", lambda m: "--" + m[1].replace("_", "-"), message)


def with_files(message: str, files: Mapping[str, object]) -> str:
    """The file of the first role that is mentioned goes in front, and others after their roles."""
    unnamed = {role: file for role, file in files.items() if file}
    named: list[object] = []

    def name(match: re.Match[str]) -> str:
        if (file := unnamed.pop(match[0], None)) is None:
            return match[0]
        named.append(file)
        return match[0] if len(named) == 1 else f"{match[0]} ({file})"

    message = re.sub("|".join(files), name, message)
    return f"{named[0]}: {message}" if named else message


def in_users_words(error: InputError, files: Mapping[str, object]) -> InputError:
    return InputError(with_files(with_flags(str(error)), files))
