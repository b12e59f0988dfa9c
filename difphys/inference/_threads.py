"""Runs independent fits side by side. Compiled code holds no lock, so threads are enough."""

import contextlib
import numbers
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax

from difphys.base import PyTree, check_devices, is_split
from difphys.core import Problem
from difphys.errors import InputError
from difphys.optimize import Callback, Method, Monitor, calls_host

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def positive_count(name: str, value: object) -> int:
    if not (isinstance(value, numbers.Integral) and int(value) > 0):
        raise InputError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def usable_workers(wanted: int | None, problem: Problem, params: PyTree, method: Method) -> int:
    """One if the fit calls back into Python: several such could hold all of XLA's threads, each
    waiting for a free one. One too if it is split, since devices must meet in one order."""
    count = _cores() if wanted is None else positive_count("workers", wanted)
    alone = count == 1 or is_split((problem, params)) or calls_host(problem, params, method)
    return 1 if alone else count


class Places:
    """Hands each running fit the device that has the least to do; by default the usual one."""

    def __init__(self, devices: Sequence[jax.Device] | None, workers: int):
        self._free: queue.SimpleQueue = queue.SimpleQueue()
        chosen = [None] if devices is None else check_devices(devices)
        for number in range(workers):
            self._free.put(chosen[number % len(chosen)])

    @contextlib.contextmanager
    def placed(self, values: PyTree) -> Iterator[PyTree]:
        device = self._free.get()
        try:
            yield values if device is None else _put(values, device)
        finally:
            self._free.put(device)


def _put(values: PyTree, device: jax.Device) -> PyTree:
    return jax.tree.map(lambda x: jax.device_put(x, device) if eqx.is_array(x) else x, values)


def side_by_side(
    job: Callable[[Item, Callback], Outcome],
    items: Sequence[Item],
    workers: int,
    name: str,
    monitor: Monitor,
) -> list[Outcome]:
    """`job(item, callback)` for each item, in order. A job passes the callback to its fits.

    The others wait until the first has taken a step, so that they find it compiled.
    """
    compiled, abandoned = threading.Event(), threading.Event()
    x64 = jax.enable_x64.value  # which a context manager sets for its own thread alone

    def callback(*unused: object) -> bool:
        compiled.set()
        return abandoned.is_set()

    def work(number: int) -> Outcome:
        if number:
            compiled.wait()
        try:
            with jax.enable_x64(x64):
                return job(items[number], callback)
        finally:
            compiled.set()

    outcomes = []
    with monitor.line(f"{name}: compiling") as show, ThreadPoolExecutor(workers) as pool:
        try:
            for outcome in pool.map(work, range(len(items))):
                outcomes.append(outcome)
                show(f"{name}: {len(outcomes)} of {len(items)} done")
        finally:
            abandoned.set()
    return outcomes


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
