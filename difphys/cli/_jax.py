"""The settings of JAX that a command chooses and the library leaves alone."""

import contextlib
import os
import warnings
from pathlib import Path

import platformdirs

_MAX_CACHE_BYTES = 10**9


def keep_compiled_programs() -> None:
    """For the next run. Call before any JAX work."""
    import jax

    _trim(Path(folder := _cache_folder()))
    jax.config.update("jax_compilation_cache_dir", folder)
    # A run compiles many programs that are each below JAX's thresholds, and that add up.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    # JAX compiles anew when the cache fails, which is all that is needed.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def skip_optimization(skip: bool) -> None:
    """Halves the time to compile and slows the compiled code, which pays for a small problem."""
    import jax

    jax.config.update("jax_disable_most_optimizations", skip)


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
