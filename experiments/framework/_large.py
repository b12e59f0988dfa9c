"""Three large models in 3D, written as a user would and with no options, and the peers of two.

Each function takes the cells along an edge. It returns a function that gives the objective and its
gradient, and the parameters. Nothing is imported ahead, since each side's memory is measured.
"""

import numpy as np

POISSON = 0.3


def coefficient(n, contrast):
    """A smooth random field in the cells, whose largest value is `contrast` times its least."""
    random, x = np.random.default_rng(0), (np.arange(n) + 0.5) / n
    field = np.zeros((n, n, n))
    for _ in range(30):
        a, b, c = (np.cos(random.uniform(0, 25) * x + random.uniform(0, 7)) for _ in range(3))
        field += a[:, None, None] * b[:, None] * c
    return contrast ** ((field - field.min()) / np.ptp(field))


def elasticity(u, v, modulus):
    import jax.numpy as jnp

    shear, lame = 0.5 / (1 + POISSON), POISSON / (1 + POISSON) / (1 - 2 * POISSON)
    return modulus * (shear * jnp.sum((u.grad + u.grad.T) * v.grad) + lame * u.div * v.div)


def cube_problem(n):
    """Clamped on one face, with a force on each node of the opposite one."""
    import difphys as dp
    from difphys import fem

    mesh = fem.box(n, n, n, element="hexahedron")
    space = fem.Space(mesh)
    forces = np.outer(mesh.points[:, 0] > 1 - 1e-9, [0, 0, -1.0])

    def residual(u, modulus, args):
        space, wall, forces = args
        k = fem.per_cell(modulus)
        return wall.residual(lambda u: space.residual(elasticity, u, k) - forces, u)

    args = space, fem.Dirichlet(space, "left"), forces
    model = dp.Steady(residual, space.zeros(3), args=args)
    return dp.Problem(model, lambda u, m: (u**2).mean()), _at(mesh.centers, n)


def _at(centers, n):
    return coefficient(n, 3)[tuple((centers * n).astype(int).T)]


def cube_in_torch_fem(n):
    import torch
    from torchfem import Solid
    from torchfem.materials import IsotropicElasticity3D
    from torchfem.mesh import cube_hexa

    torch.set_default_dtype(torch.float64)
    nodes, cells = cube_hexa(n + 1, n + 1, n + 1)
    body = Solid(nodes, cells, IsotropicElasticity3D(1.0, POISSON))
    body.constraints[nodes[:, 0] < 1e-9] = True
    body.forces[nodes[:, 0] > 1 - 1e-9, 2] = -1.0
    stiffness = body.material.C.clone()

    def evaluate(modulus):
        modulus = torch.tensor(modulus, requires_grad=True)
        body.material.C = modulus[:, None, None, None, None] * stiffness
        value = (body.solve(differentiable_parameters=modulus)[0] ** 2).mean()
        return value.item(), torch.autograd.grad(value, modulus)[0].numpy()

    return evaluate, _at(nodes[cells].mean(axis=1).numpy(), n)


def diffusion(u, k):
    """Finite volumes with harmonic means, a unit source, and zero in the cells around the box."""
    import jax.numpy as jnp

    total = jnp.ones_like(u) / len(u) ** 2
    for axis in range(3):
        widths = [(1, 1) if a == axis else (0, 0) for a in range(3)]
        resistance = jnp.moveaxis(jnp.pad(1 / k, widths, mode="edge"), axis, 0)
        conductance = jnp.moveaxis(2 / (resistance[1:] + resistance[:-1]), 0, axis)
        total += jnp.diff(conductance * jnp.diff(jnp.pad(u, widths), axis=axis), axis=axis)
    return total


def stencil_problem(n, contrast=3):
    import difphys as dp

    model = dp.Steady(diffusion, np.zeros((n, n, n)))
    return dp.Problem(model, lambda u, m: (u**2).mean()), coefficient(n, contrast)


def stencil_in_pyamg(n, contrast=3):
    """The seven diagonals by hand, Ruge-Stüben under CG, and an adjoint by hand."""
    import pyamg
    import scipy.sparse as sp

    def evaluate(k):
        center, bands, offsets, faces = np.zeros_like(k), [], [], []
        for axis, stride in enumerate((n * n, n, 1)):
            resistance = np.pad(np.moveaxis(1 / k, axis, 0), ((1, 1), (0, 0), (0, 0)), mode="edge")
            faces.append(conductance := 2 / (resistance[1:] + resistance[:-1]))
            center += np.moveaxis(conductance[1:] + conductance[:-1], 0, axis)
            inner = np.pad(-conductance[1:-1], ((0, 1), (0, 0), (0, 0)))
            bands += [np.moveaxis(inner, 0, axis).ravel()[:-stride]] * 2
            offsets += [stride, -stride]
        matrix = sp.diags_array([center.ravel(), *bands], offsets=[0, *offsets], format="csr")
        levels = pyamg.ruge_stuben_solver(matrix)
        u = levels.solve(np.full(k.size, 1 / n**2), tol=1e-10, accel="cg", maxiter=500)
        adjoint = levels.solve(2 * u / k.size, tol=1e-10, accel="cg", maxiter=500)
        gradient = np.zeros_like(k)
        for axis, conductance in enumerate(faces):
            du, dw = (
                np.diff(np.moveaxis(x.reshape(k.shape), axis, 0), axis=0, prepend=0, append=0)
                for x in (u, adjoint)
            )
            change = -du * dw * conductance**2 / 2
            change[[0, -1]] *= 2
            gradient += np.moveaxis(change[1:] + change[:-1], 0, axis)
        return np.mean(u**2), gradient / k**2

    return evaluate, coefficient(n, contrast)


def stokes_problem(n):
    """A cavity with a smooth lid, as fast as the viscosity is large, on Taylor-Hood tetrahedra."""
    import jax.numpy as jnp

    import difphys as dp
    from difphys import fem

    mesh = fem.box(n, n, n)
    velocity, pressure = fem.Space(mesh, order=2, quadrature=2), fem.Space(mesh)
    both = fem.Mixed(velocity, pressure)

    def form(fields, tests, viscosity):
        (u, p), (v, q) = fields, tests
        return viscosity * jnp.sum((u.grad + u.grad.T) * v.grad) - p.value * v.div - q.value * u.div

    def residual(state, viscosity, args):
        def lid(x):
            bump = (x[2] > 1 - 1e-9) * jnp.prod(4 * x[:2] * (1 - x[:2]))
            return viscosity * bump * jnp.array([1.0, 0, 0])

        both, walls = args
        return walls.residual(lambda s: both.residual(form, s, viscosity), state, (lid, None))

    model = dp.Steady(
        residual,
        (velocity.zeros(3), pressure.zeros()),
        args=(both, both.dirichlet(fem.Dirichlet(velocity), None)),
        zero_mean=(None, pressure.node_integrals()),
    )
    return dp.Problem(model, lambda state, m: (state[1] ** 2).mean()), 1.0
