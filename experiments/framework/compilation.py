"""How long XLA compiles for each program of the manual, in a new process with no cache.

It runs the manual's own code, so with PYTHONPATH it also measures another version of difphys.
"""

import contextlib
import io
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

from experiments._common import arguments, record

GALLERY = {  # by the start of their headings
    "nonlinear diffusion": "Nonlinear diffusion",
    "advection": "Advection",
    "wave": "A wave",
    "cavity": "Navier-Stokes",
    "network": "A reaction term",
}


def programs():
    def blocks(page, heading=""):
        text = (Path(__file__).resolve().parents[2] / "docs" / f"{page}.md").read_text("utf-8")
        return re.findall(r"```python\n(.*?)```", text[text.index(heading) :], re.DOTALL)

    found = {"elliptic": blocks("uncertainty")[0], "tutorial": "".join(blocks("tutorial")[:-1])}
    for name, heading in GALLERY.items():
        found[name] = blocks("gallery", f"## {heading}")[0].partition("\ndp.plot")[0]
    return found


def measure(code):
    seconds = []

    def listen(event, duration, **details):
        seconds.extend([duration] * event.endswith("backend_compile_duration"))

    jax.config.update("jax_enable_compilation_cache", False)
    jax.monitoring.register_event_duration_secs_listener(listen)
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        exec(code, {"__name__": "manual"})
    return {"programs": len(seconds), "compiling": sum(seconds), "all": time.perf_counter() - began}


if __name__ == "__main__":
    options, results = arguments(__doc__), {}
    for name, code in list(programs().items())[: 1 if options.quick else None]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results[name] = pool.submit(measure, code).result()
        print(name, "compiles for {compiling:.1f} s of {all:.1f} s".format(**results[name]))
    record(options, results)
