"""Refuses a job that cannot fit in this computer's memory, before it starts."""

import contextlib
import os
from pathlib import Path

from difphys._errors import InputError

_ASSUMED = 16 << 30  # where the system does not tell
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> int:
    """In bytes: the machine's, or its container's if that is less."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED)


def require_memory(needed: int, job: str, remedy: str) -> None:
    """`job` starts a sentence, and `remedy` ends it."""
    if needed > (total := total_memory()):
        raise InputError(
            f"{job} needs about {needed // 10**9:,} GB of memory, and this computer has "
            f"{total / 1e9:.0f} GB; {remedy}."
        )
