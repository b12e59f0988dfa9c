"""Where and in which precision a program computes."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import platformdirs

from difphys.errors import InputError

if TYPE_CHECKING:
    import jax

Named: TypeAlias = dict[str, Any]  # keyword arguments, or what becomes a JSON object

_HOST_CALLBACKS = "DIFPHYS_HOST_CALLBACKS"
_MAX_CACHE_BYTES = 10**9


def configure(
    *,
    device: str | None = None,
    precision: str | None = None,
    host_callbacks: bool | None = None,
    cache: bool | None = None,
) -> "list[jax.Device]":
    """Set up JAX for this process, before any array is made. What is left out stays as it is.

    Args:
        device: "cpu", "gpu" or "tpu", or such as "gpu:4" for four of them. "cpu:4" simulates
            four devices, to try a split without the hardware.
        precision: "single" or "double".
        host_callbacks: whether compiled programs may call back into Python, as `SuperLU` does.
            Programs that do not can be exported, and never leave their device.
        cache: whether to keep compiled programs on disk for later runs, as the commands do. The
            folder is `DIFPHYS_CACHE_DIR` or the user's cache folder, and is kept to 1 GB.

    Returns:
        The devices that were asked for, to pass as `devices=`. Without a count, the first alone.
    """
    import jax

    if precision not in (None, "single", "double"):
        raise InputError(f'The precision is "single" or "double", not {precision!r}.')
    if precision is not None:
        jax.config.update("jax_enable_x64", precision == "double")
    if host_callbacks is not None:
        os.environ[_HOST_CALLBACKS] = str(int(host_callbacks))
    if cache is not None:
        _keep_programs(cache)
    return [] if device is None else _choose(*parse_device(device))


def default_precision(wants_double: bool) -> str:
    """For a program whose user has chosen none. A TPU only emulates double precision."""
    import jax

    chosen = jax.config.values["jax_default_device"]
    platform = jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)
    return "double" if wants_double and platform != "tpu" else "single"


def parse_device(text: str) -> tuple[str, int]:
    """The kind of device, and how many."""
    parts = re.fullmatch(r"(cpu|gpu|tpu)(?::([1-9]\d{0,3}))?", text.strip().lower())
    if parts is None:
        raise InputError(f"The device is cpu, gpu or tpu, or such as gpu:4 for four; not {text!r}.")
    return parts[1], int(parts[2] or 1)


def _choose(kind: str, count: int) -> "list[jax.Device]":
    import jax

    try:
        if kind == "cpu" and count > 1:
            jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        pass  # JAX has started, and the count below says whether with enough devices
    try:
        found = jax.devices(kind)
    except RuntimeError:
        extra = "cuda12" if kind == "gpu" else kind
        raise InputError(
            f'JAX finds no {kind.upper()}. It needs the hardware, and `pip install "jax[{extra}]"`.'
        ) from None
    if len(found) < count:
        remedy = " Simulated ones must be asked for before any array is made." * (kind == "cpu")
        raise InputError(f"{count} devices were asked for, and JAX finds {len(found)}.{remedy}")
    if kind != jax.default_backend():
        jax.config.update("jax_default_device", jax.local_devices(backend=kind)[0])
    return found[:count]


def host_callbacks_allowed() -> bool:
    return os.environ.get(_HOST_CALLBACKS, "1").strip().lower() not in ("0", "false", "no", "off")


def _keep_programs(keep: bool) -> None:
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    compilation_cache.reset_cache()  # or it would stay off, if anything has been compiled
    jax.config.update("jax_compilation_cache_dir", _cache_folder() if keep else None)
    if keep:
        _trim(Path(_cache_folder()))
        # A run compiles many programs that are each below JAX's thresholds, and that add up.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
        # JAX compiles anew when the cache fails, which is all that is needed.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _trim(folder: Path) -> None:
    """Delete the programs that were used longest ago, until the rest is within the limit.

    JAX's own limit searches the folder for each new program, and stops caching for good once the
    folder holds one that was stored without a limit.
    """
    with contextlib.suppress(OSError):
        entries = [(file.stat(), file) for file in folder.glob("*-cache") if file.is_file()]
        total = 0
        for status, file in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            if (total := total + status.st_size) > _MAX_CACHE_BYTES:
                file.unlink(missing_ok=True)


def _cache_folder() -> str:
    chosen = os.environ.get("DIFPHYS_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return os.path.expanduser(chosen or platformdirs.user_cache_dir("difphys", appauthor=False))
