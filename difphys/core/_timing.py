"""What a compiled function costs: time to compile, time to run, and memory."""

import time
from collections.abc import Callable

import jax

from difphys.base import PyTree


class Timed:
    """A function under `equinox.filter_jit`, compiled ahead, that keeps the times of its best call.

    Attributes:
        seconds, cpu_seconds: on the clock, and summed over the threads of the process.
        compile_seconds: with the tracing, and short if JAX has the program in a cache.
        memory: the bytes of its temporaries and results, or None if the device does not tell.
    """

    def __init__(self, function: PyTree, *arguments: PyTree):
        began = time.perf_counter()
        program = function.lower(*arguments).compile()
        self.compile_seconds = time.perf_counter() - began
        self.seconds = self.cpu_seconds = float("inf")
        sizes = program.compiled.memory_analysis()
        self.memory = sizes and int(sizes.temp_size_in_bytes + sizes.output_size_in_bytes)
        self._program: Callable[..., PyTree] = program

    def __call__(self, *arguments: PyTree) -> PyTree:
        jax.block_until_ready(arguments)
        began, cpu_began = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(self._program(*arguments))
        self.seconds = min(self.seconds, time.perf_counter() - began)
        self.cpu_seconds = min(self.cpu_seconds, time.process_time() - cpu_began)
        return result
