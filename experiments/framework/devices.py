"""Fits that are split over four devices, and over two processes, against those on one device."""

import os
import socket
import subprocess
import sys
import time

import numpy as np

import difphys as dp
from experiments._common import arguments, record, skip
from experiments.framework import _device_jobs as jobs
from experiments.framework import _stencil as stencil


def on_two_processes(names):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    files = [options.out / f"process-{number}.npz" for number in range(2)]
    commands = (
        [
            sys.executable,
            "-m",
            jobs.__name__,
            *map(str, (port, k, options.quick, options.precision, file, *names)),
        ]
        for k, file in enumerate(files)
    )
    on_cpu = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "PJRT_NPROC": "1"}
    processes = [subprocess.Popen(command, env=on_cpu) for command in commands]
    deadline = time.monotonic() + 1200
    try:
        while (codes := [process.poll() for process in processes]) != [0, 0]:
            if any(codes) or time.monotonic() > deadline:
                sys.exit("One of the two processes failed, or did not end in 20 minutes.")
            time.sleep(0.2)
    finally:
        for process in processes:
            process.kill()
    return [dict(np.load(file)) for file in files]


def elasticity_step(devices):
    return jobs.elastic_problem(34, devices)


def stencil_step(devices):
    """One device is given the solver that four are, which needs far less than its own default."""
    zero = jobs.in_slabs(np.zeros((512, 512)), devices)
    solver = dp.linalg.Krylov(dp.linalg.GridMultigrid([zero.shape]))
    method = dp.GaussNewton(preconditioner=None if devices else lambda _: lambda r: r)
    return stencil.problem(zero, 0.01, zero, solver=solver), zero, method


def transport_step(devices):
    zero, reg = np.zeros((3, 128, 128, 128), "f"), dp.registration
    image, prior = jobs.in_slabs(zero[0], devices), reg.Sobolev(dp.grid.Grid.box(zero.shape[1:]), 1)
    method = dp.GaussNewton(preconditioner=reg.inverse_regularization)
    return reg.transport_problem(image, image, prior), jobs.in_slabs(zero, devices, 1), method


# The last two are the finest levels of `register` and `tumor.fit`, which are not public.
def register_step(devices):
    from difphys.applications.registration import _deformable, _settings, _volume
    from difphys.base._sharding import mesh_for

    volume = _volume.prepare(jobs.image((141, 163, 137), 0), None, "fixed")[0]
    settings = _settings.PRESETS["default"]
    pyramid = _deformable._Pyramid(volume, volume, np.eye(4), settings, mesh_for(devices))
    method = dp.GaussNewton(preconditioner=_deformable.shifted_regularization)
    return *pyramid.build(pyramid.levels()[-1], None), method


def tumor_step(devices):
    from difphys.applications.tumor import _case, _outlines
    from difphys.base._sharding import mesh_for

    case = _case.prepare(jobs.segmentation((91, 91, 91)), None, [], None, dp.tumor.Labels())
    m = {"spread": 50, "growth": 6, "gray_ratio": 0.2, "centers": [[45] * 3], "weights": [0.3]}
    m = {name: np.array(value, "f") for name, value in m.items()}
    settings = dp.tumor.Settings(seed_width=3.0)
    level = _outlines.Level.of(case, case.box(10, settings.max_cells), settings, _outlines.SHARP, m)
    return level.problem(m, mesh=mesh_for(devices)), m, dp.GaussNewton(dense=False)


def difference(ours, theirs):
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


STEPS = {
    "elasticity": [elasticity_step],
    "stencil": [stencil_step],
    "registration": [transport_step, register_step],
    "tumor": [tumor_step],
}


def flags(parser):
    parser.add_argument("--fits", nargs="+", choices=jobs.JOBS, default=list(jobs.JOBS))


options = arguments(__doc__, flags, device="cpu:4")
if len(options.devices) < 2:
    skip("this needs several devices, as with --device cpu:4.")
results = {"difference": {}, "memory": {}}
# Each message between processes takes long, and the fits on grids send most.
joined = [name for name in options.fits if name == "elasticity" or not options.quick]
shared = on_two_processes(joined) if joined else []
for name in options.fits:
    alone = jobs.JOBS[name](None, options.quick)
    found = {"devices": difference(jobs.JOBS[name](options.devices, options.quick), alone)}
    if name in joined:
        found["processes"] = max(difference(part[name], alone) for part in shared)
    results["difference"][name] = found
    print(f"{name}, relative to one device:", found)
for build in [] if options.quick else (step for name in options.fits for step in STEPS[name]):
    one, each = (dp.step_memory(*build(devices)) / 1e6 for devices in (None, options.devices))
    results["memory"][build.__name__] = {"one_mb": one, "each_mb": each, "share": each / one}
    print(f"{build.__name__}: {one:.0f} MB on one, {each / one:.0%} of that on each (target: 40 %)")
record(options, results)
