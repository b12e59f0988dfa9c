"""meshio, HDF5 and ITK believe what a file says, and on a damaged one they may hang, crash or fill
the memory. So they run in a child process, with limits that grow with the file."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import IO

import numpy as np
import psutil

from difphys.base import PyTree

_SECONDS, _SECONDS_PER_BYTE = 2, 2e-6  # of the processor's time
_MEMORY, _MEMORY_PER_BYTE = 500e6, 50
_PATIENCE = 30  # how much longer than that the clock may run
_VARIABLES = {"OPENBLAS_NUM_THREADS": "1", "PYTHONUTF8": "1", "COLUMNS": "999", "TERM": "dumb"}


def isolated(library: str, path: Path, option: object, size: float) -> tuple[PyTree, str]:
    """What `_child` reads with this library, or None; and what it printed, or why it was ended."""
    seconds = _SECONDS + _SECONDS_PER_BYTE * size
    program = Path(__file__).with_name("_child.py")
    command = [sys.executable, "-P", program, library, _PATIENCE * seconds, path, option]
    with tempfile.TemporaryFile() as answer, tempfile.TemporaryFile() as log:
        child = subprocess.Popen(
            list(map(str, command)), stdout=answer, stderr=log, env=os.environ | _VARIABLES
        )
        try:
            if excess := _watch(child, answer, seconds, _MEMORY + _MEMORY_PER_BYTE * size):
                return None, f"it takes far too much {excess} for a file of this size"
        finally:
            child.kill()
            child.wait()
        answer.seek(0)
        log.seek(0)
        printed = log.read(100_000).decode(errors="replace").strip()
        if child.returncode:
            return None, printed or "the library crashed"
        text = answer.readline()
        return json.loads(text, object_hook=lambda d: np.load(answer) if "" in d else d), printed


def _watch(child: subprocess.Popen, answer: IO[bytes], seconds: float, memory: float) -> str | None:
    """Waits for the end, or until a limit is passed. The answer's first byte starts the clock."""
    start, top = None, psutil.Process(child.pid)
    while child.poll() is None:
        with contextlib.suppress(psutil.Error, subprocess.TimeoutExpired):
            # On Windows, a virtual environment's Python only launches the real one.
            family = [top, *top.children()] if sys.platform == "win32" else [top]
            used = sum(sum(process.cpu_times()[:2]) for process in family)
            if start is None and os.fstat(answer.fileno()).st_size:
                start = used
            if start is not None and used > start + seconds:
                return "time"
            if sum(process.memory_info().rss for process in family) > memory:
                return "memory"
            child.wait(0.01)
    return None
