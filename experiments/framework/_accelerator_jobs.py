"""What `accelerator.py` runs on each side. As a program, it prints the answer of one job."""

import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import difphys as dp
from experiments._common import seconds
from experiments.framework import _device_jobs as images
from experiments.framework import _large as large
from experiments.framework import _stencil as stencil
from experiments.medical._registration_data import smooth_case

METHODS = {
    "GaussNewton": lambda: dp.GaussNewton(),
    "Newton": lambda: dp.Newton(dense=False),
    "BlockKKT": lambda: dp.BlockKKT(),
    "AllAtOnce": lambda: dp.AllAtOnce(),
    "Flow": lambda: dp.Flow(),
    "Optax": lambda: dp.Optax(optax.lbfgs()),
}


def method(names, quick):
    x = np.linspace(0, 1, 20 if quick else 400)

    def residual(u, m):
        return m[0] * jnp.diff(jnp.pad(u, 1), 2) * len(x) ** 2 / 10 - u + m[1] * x

    model = dp.Steady(residual, 0 * x)
    data = stencil.with_noise(model(np.array([2.0, 5.0])))[0]
    problem = dp.Problem(model, dp.LeastSquares(stencil.observe, data), positive=True)
    fits = {name: dp.minimize(problem, np.array([1.0, 3.0]), METHODS[name]()) for name in names}
    return {
        name: {"answer": np.where(fit.converged, fit.params, np.nan).tolist()}
        for name, fit in fits.items()
    }


def _picture(name, values):
    dp.io.write_image(name, dp.grid.Image(values, np.eye(values.ndim + 1)))


def _frap():
    radius = 32 * images.distances((32, 32))
    later = [1 - 0.7 / v * np.exp(-(radius**2) / (32 * v)) for v in 1 + 0.4 * np.arange(12)]
    Path("frames").mkdir()
    for k, frame in enumerate(
        np.random.default_rng(0).poisson(150 * np.stack([1 + 0 * radius, *later]))
    ):
        _picture(f"frames/{k:02}.tif", np.uint8(frame))
    return "frames --pixel-size 0.25 --dt 0.1"


def _register():
    for name, bend in (("a.nii.gz", 0.03), ("b.nii.gz", 0)):
        dp.io.write_image(name, images.image((45, 38), bend))
    return "a.nii.gz b.nii.gz --no-affine --levels 1 --distance correlation"


def _warp():
    _difphys(f"register {_register()} --out map")
    return "b.nii.gz --using map"


def _tumor():
    _picture("labels.nii.gz", np.uint8(images.segmentation((41, 38)).data))
    return "labels.nii.gz --max-seeds 1"


def _cardiac():
    heart = dp.cardiac.phantom(0.5, 2, pixel_size=4.0)
    Path("cine").mkdir()
    for name, image in zip(
        ("cine/1.nii", "cine/2.nii", "labels.nii"), (*heart.frames, heart.labels), strict=True
    ):
        dp.io.write_image(name, image)
    return "cine --labels labels.nii --resolution 8"


def _chemokine():
    radius = 24 * images.distances((24, 24))
    noise = np.random.default_rng(0).lognormal(0, 0.02, radius.shape)
    _picture("image.tif", np.float32((100 + 900 * np.exp(-radius / 5)) * noise))
    _picture("mask.tif", np.uint8(radius < 3))
    return "image.tif --sources mask.tif --pixel-size 1 --starts 1"


def _pattern():
    _picture("spot.png", np.uint8(255 * np.exp(-20 * images.distances((12, 12)) ** 2)))
    return "spot.png --time-steps 4"


# Each writes its inputs, and gives its arguments.
COMMANDS = {
    "cardiac": _cardiac,
    "chemokine": _chemokine,
    "compare": lambda: "chemokine --size 12 --no-hessian",
    "demo": str,
    "frap": _frap,
    "pattern": _pattern,
    "register": _register,
    "tumor": _tumor,
    "warp": _warp,
}
# Of the others, the objective is compared. `compare` has failed unless its derivatives agree.
ANSWERS = {
    "chemokine": lambda result: result["decay_length"],
    "compare": lambda result: result["agrees"],
    "frap": lambda result: result["regions"][0]["diffusivity"],
}
QUICK_COMMANDS = ["demo"]


def _difphys(arguments):
    subprocess.run(
        [sys.executable, "-m", "difphys", *arguments.split()], check=True, stdout=subprocess.DEVNULL
    )


def command(name, quick):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        out = "warped.nii.gz" if name == "warp" else "out"
        _difphys(f"{name} {COMMANDS[name]()} --out {out}")
        if name == "warp":
            return {"answer": np.asarray(dp.io.read_image(out).data, float).ravel().tolist()}
        result = json.loads(Path("out/result.json").read_text())
    return {"answer": [ANSWERS.get(name, lambda r: r["history"][-1]["objective"])(result)]}


def _model(problem, m):
    """Each iteration reads the matrix once in double precision, and four times in single."""
    evaluate, plan = jax.value_and_grad(problem.objective), problem.prepare(m).model.equation.plan

    def traffic(found):
        iterations = int(dp.Reduced(problem, m).linearization.sensitivity(m)[1])
        return 2 * iterations * 24 * plan.coloring.pattern.nnz

    return lambda: evaluate(m), lambda found: [found[0]], traffic


def _products(result):
    return sum(step["krylov_iterations"] for step in result.history)


def _stencil_fit(n):
    """A Gauss-Newton product reads the factors twice."""
    zero = np.zeros((n, n))
    clean = dp.Steady(stencil.residual, zero)(stencil.truth(n))
    problem = stencil.problem(*stencil.with_noise(clean), zero)
    size = problem.prepare(zero).model.equation.plan.solver.factor_size
    return (
        lambda: dp.minimize(problem, zero),
        lambda fit: [fit.objective],
        lambda fit: 16 * size * _products(fit),
    )


def _registration(n):
    """A product has 8 interpolations and 12 FFTs, each of which moves six numbers for each cell."""
    reg, (grid, fixed, moving) = dp.registration, smooth_case(n)
    problem = reg.transport_problem(fixed, moving, reg.Sobolev(grid, 1e-3, order=2))
    solver = dp.GaussNewton(tolerance=1e-2, preconditioner=reg.inverse_regularization)

    def traffic(fit):
        return 120 * fixed.nbytes * _products(fit)

    return (
        lambda: dp.minimize(problem, 0 * grid.coordinates(), solver),
        lambda fit: [fit.objective],
        traffic,
    )


# Each gives the work, its answer, and the least bytes that it must have moved.
TIMED = {
    "cube": lambda quick: _model(*large.cube_problem(29)),
    "stencil": lambda quick: _model(*large.stencil_problem(6 if quick else 80)),
    "stencil fit": lambda quick: _stencil_fit(256),
    "registration": lambda quick: _registration(64),
}


def timed(name, quick):
    (work, answer, traffic), found = TIMED[name](quick), []
    first, later = (seconds(lambda: found.append(jax.block_until_ready(work()))) for _ in range(2))
    numbers = list(map(float, answer(found[-1])))
    return {"first": first, "later": later, "answer": numbers, "bytes": traffic(found[-1])}


def bandwidth(quick):
    """Bytes per second, in a loop that reads two arrays and writes one."""
    x = jnp.ones(2 ** (20 if quick else 27), np.float32)
    loop = jax.jit(lambda x, y: jax.lax.fori_loop(0, 20, lambda _, z: z * y + 1, x))
    return 60 * x.nbytes / min(seconds(lambda: loop(x, x)) for _ in range(3))


if __name__ == "__main__":
    kind, name, quick, precision = json.loads(sys.argv[1])
    dp.configure(precision=precision)
    print(json.dumps({"method": method, "command": command, "timed": timed}[kind](name, quick)))
