"""Two processes that `jax.distributed` joins. The experiment `devices` compares results."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from difphys.optimize import _checkpoints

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


RESUMED = """
import sys, warnings
import jax
import numpy as np
import difphys as dp
from difphys.optimize import _checkpoints

address, number, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
_checkpoints._LEAST_SECONDS = _checkpoints._WORK_PER_WRITE = 0
slabs = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "x"), jax.P("x"))
truth = np.linspace(1, 3, 2000, dtype="f")
data, start = (
    jax.make_array_from_callback((2000,), slabs, x.__getitem__) for x in (truth**3, 1 + 0 * truth)
)
problem = dp.Problem(dp.Explicit(lambda m: m**3), dp.LeastSquares(lambda u, m: u, data))
warnings.simplefilter("ignore")
first = dp.minimize(problem, start, dp.GaussNewton(max_steps=3), checkpoint=folder)
second = dp.minimize(problem, start, dp.GaussNewton(), checkpoint=folder, resume=True)
assert second.converged and (number or second.history[:3] == first.history[:3])
np.testing.assert_allclose(second.params.addressable_data(0), truth.reshape(2, -1)[number], 1e-4)
"""


@pytest.mark.slow
def test_each_process_stores_its_own_shards_and_resumes_from_them(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "PJRT_NPROC": "1"}
    pair = [
        subprocess.Popen([sys.executable, "-c", RESUMED, address, k, tmp_path], env=env)
        for k in "01"
    ]
    try:
        assert [process.wait(timeout=120) for process in pair] == [0, 0]
    finally:
        for process in pair:
            process.kill()
    for number in "01":
        files = list(tmp_path.glob(f"*-{number}.shards"))
        assert len(files) == 2
        assert all(np.load(file)["params.0.0"].shape == (1000,) for file in files)
    (stored,) = _checkpoints.Checkpoints(tmp_path, dict, True, replace=True).best()[1]
    np.testing.assert_allclose(stored, np.linspace(1, 3, 2000), 1e-4)
