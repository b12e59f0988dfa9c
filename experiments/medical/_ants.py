"""ANTsPy and Greedy as peers. They may run in an interpreter of their own."""

import os
import subprocess
import sys

from experiments._command import in_new_process

MISSING = "ANTs, which needs `pip install antspyx` or --ants-python"
NO_GREEDY = "Greedy, which needs `pip install picsl-greedy` or --ants-python"


def add_flag(parser):
    parser.add_argument(
        "--ants-python", default=sys.executable, help="an interpreter with the peers"
    )


def is_installed(options, module="ants.registration"):
    probe = [options.ants_python, "-c", f"import {module}"]
    return subprocess.run(probe, capture_output=True).returncode == 0


def run(options, program, *arguments):
    """Run the text of a program on all cores, and return what it used."""
    threads = {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": str(os.cpu_count())}
    status, usage = in_new_process(options.ants_python, "-c", program, *arguments, **threads)
    if status:
        sys.exit(f"The peer ended with status {status}.")
    return usage
