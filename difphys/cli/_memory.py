"""How a command's process manages memory. The library leaves these settings alone."""

import atexit
import ctypes
import gc
import mmap
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_NEVER = -1
_RESERVED = 4 << 30


def collect_rarely() -> None:
    """Importing and tracing make many lasting objects, which the collector would search in vain.

    That takes a fifth of a small run, and the last search, on exit, half a second.
    """
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def keep_freed_memory() -> None:
    """Tell glibc, if it is there, to serve all arrays from one heap that never shrinks.

    XLA allocates its temporaries afresh on each call. By default glibc maps each from the system,
    and on large volumes the page faults then cost more than the kernels. Call this before JAX
    starts its threads, which would get heaps of their own.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    for parameter, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, _NEVER), (_M_ARENA_MAX, 1)):
        libc.mallopt(parameter, value)
    _ask_for_huge_pages(libc)


def _ask_for_huge_pages(libc: ctypes.CDLL) -> None:
    """Grow the heap by addresses that cost nothing until used, and then fault in 2 MB at a time."""
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    if any(limit != resource.RLIM_INFINITY for limit in limits):
        return
    libc.malloc.restype = ctypes.c_void_p
    if start := libc.malloc(ctypes.c_size_t(_RESERVED)):
        page = ctypes.c_void_p(start - start % mmap.PAGESIZE)
        libc.madvise(page, ctypes.c_size_t(_RESERVED), mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(start))
