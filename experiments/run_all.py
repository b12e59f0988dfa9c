"""Runs every experiment, each in a process of its own, and lists what ran, was skipped or failed.

All other flags, such as --device and --precision, are passed on to each script.
"""

import argparse
import fnmatch
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from _common import SKIPPED

HERE = Path(__file__).resolve().parent


def scripts():
    return sorted(HERE.glob("*/[!_]*.py"))


def run(script, options, flags):
    """The outcome and its reason."""
    out = options.out / script.stem
    if (out / "result.json").exists() and not options.overwrite:
        return "skipped", f"{out} holds an earlier result; pass --overwrite to replace it."
    flags = [*flags, *(f"--{name}" for name in ("quick", "overwrite") if getattr(options, name))]
    # Optimizing a quick form's programs would take longer than running them.
    settings = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"} if options.quick else {}
    path = os.pathsep.join(filter(None, [str(HERE.parent), os.environ.get("PYTHONPATH")]))
    module = f"{HERE.name}.{script.parent.name}.{script.stem}"
    command, last = [sys.executable, "-m", module, "--out", out, *flags], ""
    environment = settings | os.environ | {"PYTHONPATH": path}
    with subprocess.Popen(
        command, env=environment, stderr=subprocess.PIPE, text=True, errors="replace"
    ) as process:
        for line in process.stderr:
            sys.stderr.write(line)
            last = line.strip() or last
    if process.returncode == SKIPPED:
        return "skipped", last.removeprefix("Skipped: ")
    if process.returncode:
        return "failed", f"status {process.returncode}. {last}"
    left_out = json.loads((out / "result.json").read_text())["skipped"]
    return "ran", "; ".join(f"without {part}" for part in left_out)


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--out", type=Path, default=Path("results"), help="gets a folder for each")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    parser.add_argument("--quick", action="store_true", help="small runs, to see that they work")
    parser.add_argument("--only", default="*", metavar="PATTERN", help="such as 'frap_*'")
    options, flags = parser.parse_known_args()
    chosen = [script for script in scripts() if fnmatch.fnmatch(script.stem, options.only)]
    if not chosen:
        parser.error(f"no experiment is named like {options.only!r}")
    rows = []
    for script in chosen:
        print(f"\n== {script.stem}", flush=True)
        began = time.perf_counter()
        rows.append((script.stem, *run(script, options, flags), time.perf_counter() - began))
    width = max(len(name) for name, *_ in [*rows, ("Experiment",)])
    print(f"\n{'Experiment':{width}}  Outcome  Seconds  Why")
    for name, outcome, reason, seconds in rows:
        print(f"{name:{width}}  {outcome:7}  {seconds:7.0f}  {reason}".rstrip())
    sys.exit(int(any(outcome == "failed" for _, outcome, *_ in rows)))


if __name__ == "__main__":
    main()
