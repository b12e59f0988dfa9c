"""Schaefer and Turek's cylinder at Re = 20: the drag and its derivative in the viscosity, against
scikit-fem with SciPy's LU and an adjoint by hand. The mesh is that of the gallery.

Each run is a new process, and is timed from the mesh's arrays to the gradient, and then again.
"""

import json
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import splu

import difphys as dp
from difphys import Problem, Reduced, Steady, fem
from experiments._common import arguments, needs_extra, record

with needs_extra("bench"):
    import skfem
    from skfem.helpers import ddot, div, dot, grad, mul

VISCOSITY, DRAG = 1e-3, 5.57954


def radius(x):
    return np.hypot(*(x - 0.2))


def channel(n):
    """Rings of 3.2 n points, in a grid of n rows that mirrors itself about the cylinder."""
    count = 16 * n // 5
    turns = np.add.outer(np.arange(count // 6) * (0.5 - 0.9j), np.arange(count)).ravel()
    rings, near = 0.05 * np.exp(2j * np.pi * turns / count), np.arange(n) * 0.4 / n
    x, y = np.r_[near, np.geomspace(0.4, 2.2, 3 * n // 2)], np.r_[near, 0.41]
    grid = np.add.outer(x, 1j * y).ravel() - (0.2 + 0.2j)
    z = np.r_[rings, grid[abs(grid) > 1.12 * abs(rings).max()]]
    mesh = fem.triangulate(0.2 + np.c_[z.real, z.imag], keep=lambda x: radius(x) > 0.05)
    return mesh.curved(lambda x: 0.2 + 0.05 * (x - 0.2) / radius(x), on_body)


def on_body(x):
    return radius(x) < 0.0501


def is_held(x):
    return (x[0] < 1e-9) | (abs(x[1] - 0.205) > 0.2049) | on_body(x)


def inflow(x):
    return 1.2 * x[1] * (0.41 - x[1]) / 0.41**2 * (x[0] < 1e-9)


def navier_stokes(fields, tests, viscosity):
    (u, p), (v, q) = fields, tests
    friction = viscosity * jnp.sum(u.grad * v.grad)
    return friction + u.grad @ u.value @ v.value - p.value * v.div - q.value * u.div


def ours(points, cells):
    mesh = fem.Mesh(points, {"triangle6": cells})
    velocity, pressure = fem.Space(mesh, order=2), fem.Space(mesh)
    both, body = fem.Mixed(velocity, pressure), fem.Dirichlet(velocity, on_body)
    walls = both.dirichlet(fem.Dirichlet(velocity, is_held), None)
    values = lambda x: jnp.array([inflow(x), 0]), None

    def residual(state, m):
        return walls.residual(lambda s: both.residual(navier_stokes, s, m), state, values)

    def drag(state, m):
        forces = body.reaction(
            lambda u: both.residual(navier_stokes, (u, state[1]), m)[0], state[0]
        )
        return -500 * forces[:, 0].sum()

    problem = Problem(Steady(residual, (velocity.zeros(2), pressure.zeros())), drag)

    def evaluate():
        reduced = Reduced(problem, VISCOSITY)
        return float(reduced.value), float(reduced.gradient)

    return evaluate


def peer(points, cells):
    """The linear terms are assembled once, and the adjoint reuses Newton's last factors."""
    mesh = skfem.MeshTri2(points.T.copy(), cells.T.copy())
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=5)
    pressure = velocity.with_element(skfem.ElementTriP1())
    friction = skfem.BilinearForm(lambda u, v, w: ddot(grad(u), grad(v))).assemble(velocity)
    divergence = skfem.BilinearForm(lambda u, q, w: -div(u) * q).assemble(velocity, pressure)
    convection = skfem.BilinearForm(lambda u, v, w: dot(mul(grad(u), w.u) + mul(grad(w.u), u), v))
    size, x, along = velocity.N, velocity.doflocs, np.arange(velocity.N) % 2 == 0
    free = np.r_[~is_held(x), np.ones(pressure.N, bool)]
    weights = np.r_[-500.0 * (on_body(x) & along), np.zeros(pressure.N)]

    def evaluate():
        state, step = np.r_[inflow(x) * along, np.zeros(pressure.N)], np.inf
        while np.abs(step).max() > 1e-8:
            moving = convection.assemble(velocity, u=velocity.interpolate(state[:size]))
            blocks = [[VISCOSITY * friction + moving, divergence.T], [divergence, None]]
            jacobian = skfem.bmat(blocks, "csr")
            r = jacobian @ state
            r[:size] -= moving @ state[:size] / 2
            factors = splu(jacobian[free][:, free].tocsc())
            state[free] -= (step := factors.solve(r[free]))
        adjoint = weights.copy()
        adjoint[free] = -factors.solve((jacobian.T @ weights)[free], "T")
        return adjoint @ r, adjoint[:size] @ (friction @ state[:size])

    return evaluate


def twice(build, n):
    mesh = channel(n)
    jax.devices()  # starting the backend belongs to the import
    began = time.perf_counter()
    evaluate = build(mesh.points, mesh.cells["triangle6"])
    answer, first = evaluate(), time.perf_counter()
    evaluate()
    return {"seconds": [first - began, time.perf_counter() - first], "answer": answer}


def in_new_process(name, n):
    command = [sys.executable, "-m", __spec__.name, name, str(n)]
    cold = {key: value for key, value in os.environ.items() if "COMPILATION_CACHE" not in key}
    done = subprocess.run(command, env=cold, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout)


def compare(n, repeats):
    runs = [[in_new_process(name, n) for name in SIDES] for _ in range(repeats)]
    seconds = np.median([[side["seconds"] for side in run] for run in runs], 0)
    mine, theirs = (np.array(side["answer"]) for side in runs[0])
    for name, (a, b) in zip(("From cold", "Again"), seconds.T, strict=True):
        print(f"{name}: {a:.2f} s, {a / b:.2f} times the peer's {b:.2f} s")
    print(
        f"Drag {mine[0]:.5f}, derivative {mine[1]:.2f}; the peer's {theirs[0]:.5f}, {theirs[1]:.2f}"
    )
    return {
        "seconds": dict(zip(SIDES, seconds.tolist(), strict=True)),
        "drag_error": mine[0] / DRAG - 1,
        "difference": np.abs(mine / theirs - 1).max(),
    }


SIDES = {"ours": ours, "peer": peer}

if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] in SIDES:
        dp.configure(precision="double")
        print(json.dumps(twice(SIDES[sys.argv[1]], int(sys.argv[2]))))
    else:
        options = arguments(__doc__)
        record(options, compare(10, 1) if options.quick else compare(20, 5))
