"""Runs `difphys frap` as a user does: in a new process, with an empty compilation cache."""

import json
import os
import subprocess
import sys
import tempfile
import time


def from_cold(out, *arguments):
    """The content of `result.json`, with the process's `wall_seconds` and `peak_gigabytes`."""
    command = [sys.executable, "-m", "difphys", "frap", *arguments, "--out", out, "--overwrite"]
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        environment = os.environ | {"DIFPHYS_CACHE_DIR": cache}
        process = subprocess.Popen(list(map(str, command)), env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"difphys frap ended with status {process.returncode}.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    result = json.loads((out / "result.json").read_text())
    return result | {"wall_seconds": seconds, "peak_gigabytes": peak}
