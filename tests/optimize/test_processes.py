"""Two processes that `jax.distributed` joins. The experiment `devices` compares results."""

import os
import socket
import subprocess
import sys

import pytest

PROGRAM = """
import sys
import jax
import numpy as np
import difphys as dp

address = sys.argv[1]
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
slabs = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "x"), jax.P("x"))
ones = jax.make_array_from_callback((8,), slabs, np.ones(8, "f").__getitem__)
model = dp.Evolution(lambda u, m, k: u * m, ones, 1, save="last")
dp.step_memory(dp.Problem(model, dp.LeastSquares(lambda u, m: u, ones)), ones)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("threads", "devices", "warns"), [(1, 1, False), (2, 1, True), (1, 2, True)]
)
def test_cpu_processes_whose_messages_could_cross_are_warned(threads, devices, warns):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": devices, "PJRT_NPROC": threads}
    env = os.environ | {name: str(value) for name, value in settings.items()}
    command = [sys.executable, "-W", "error:A computation that spans", "-c", PROGRAM, address]
    pair = [subprocess.Popen([*command, k], env=env, stderr=subprocess.PIPE) for k in "01"]
    try:
        for process in pair:
            assert (b"PJRT_NPROC=1" in process.communicate(timeout=120)[1]) == warns
            assert (process.returncode != 0) == warns
    finally:
        for process in pair:
            process.kill()
