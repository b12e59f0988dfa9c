"""Refuses a job that cannot fit in memory, before it starts."""

import contextlib
from pathlib import Path

import jax
import psutil

from difphys.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> tuple[int, str]:
    """The bytes that a job has, and whose they are: the device's, if it has its own, or else the
    machine's, or its container's if that is less."""
    device = default_device()
    if device.platform != "cpu" and (limit := (device.memory_stats() or {}).get("bytes_limit")):
        return limit, f"the {device.platform.upper()}"
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits), "this computer"


def budget(amount: float) -> float:
    """A default that suits 24 GB of memory; on an accelerator, in proportion to its own."""
    return amount if default_device().platform == "cpu" else amount * total_memory()[0] / 24e9


def require_memory(needed: int, job: str, remedy: str) -> None:
    """`job` starts a sentence, and `remedy` ends it."""
    total, owner = total_memory()
    if needed > total:
        raise InputError(
            f"{job} needs about {needed // 10**9:,} GB of memory, and {owner} has "
            f"{total / 1e9:.0f} GB; {remedy}."
        )


def default_device() -> jax.Device:
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen
