"""Times a command as a user meets it: in a new process, with an empty compilation cache."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time

from difphys.cli import main
from experiments._common import gigabytes


def in_new_process(*command, **environment):
    """Its exit status, and what it used."""
    process = subprocess.Popen(list(map(str, command)), env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode, usage


def _in_this_process(*arguments):
    try:
        main(list(map(str, arguments)))
    except SystemExit as ending:
        return ending.code, resource.getrusage(resource.RUSAGE_SELF)


def difphys(options, out, *arguments, cache=None):
    """The content of `result.json`, with the process's `wall_seconds` and `peak_gigabytes`.

    A quick run's times mean nothing, so it saves itself the new process.
    """
    passed = "device", "precision"
    flags = [f"--{name}={value}" for name in passed if (value := vars(options).get(name))]
    arguments = *arguments, *flags, "--out", out, "--overwrite"
    with tempfile.TemporaryDirectory() as empty:
        began, program = time.perf_counter(), (sys.executable, "-m", "difphys")
        if options.quick:
            status, usage = _in_this_process(*arguments)
        else:
            folder = str(cache or empty)
            status, usage = in_new_process(*program, *arguments, DIFPHYS_CACHE_DIR=folder)
        seconds = time.perf_counter() - began
    if status:
        sys.exit(f"difphys {arguments[0]} ended with status {status}.")
    result = json.loads((out / "result.json").read_text())
    return result | {"wall_seconds": seconds, "peak_gigabytes": gigabytes(usage)}
