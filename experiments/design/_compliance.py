"""The half MBB beam and a cantilever in 3D: in difphys, and by the classic optimality criteria.

Cells are unit squares or cubes, numbered with x fastest. The filter's radius is 0.04 of the length.
"""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

POISSON, VOID, RADIUS = 0.3, 1e-9, 0.04
FRACTIONS = {2: 0.5, 3: 0.3}


def supports_and_load(points, shape):
    """For each node and component."""
    x, y = points[:, 0], points[:, 1]
    left, right, bottom = x < 0.5, x > shape[0] - 0.5, y < 0.5
    fixed, load = np.zeros(points.shape, bool), np.zeros(points.shape)
    if len(shape) == 2:
        fixed[left, 0] = fixed[right & bottom, 1] = True
        load[left & (y > shape[1] - 0.5), 1] = -1
    else:
        fixed[left] = True
        load[right & bottom, 1] = -1
    return fixed, load


def lame(dim):
    """For plane stress in 2D."""
    shear = 1 / (2 + 2 * POISSON)
    return shear, 2 * shear * POISSON / (1 - (dim - 1) * POISSON)


def in_difphys(shape):
    """The problem and its start."""
    import jax.numpy as jnp

    import difphys as dp
    from difphys import design, fem

    dim, (shear, first) = len(shape), lame(len(shape))
    mesh = (
        fem.rectangle(*shape, shape, "quad") if dim == 2 else fem.box(*shape, shape, "hexahedron")
    )
    space, smooth = fem.Space(mesh), design.Filter(mesh, RADIUS * shape[0])
    held, load = fem.Dirichlet(space, "left"), supports_and_load(mesh.points, shape)[1]
    if dim == 2:
        roller = fem.Dirichlet(space, lambda x: x[0] - x[1] > shape[0] - 0.5, [False, True])
        held = fem.Dirichlet(space, "left", [True, False]) | roller

    def elasticity(u, v, modulus):
        stress = shear * (u.grad + u.grad.T) + first * u.div * jnp.eye(dim)
        return modulus * jnp.sum(stress * v.grad)

    def residual(u, x):
        modulus = fem.per_cell(design.simp(smooth(x), void=VOID))
        return held.residual(lambda u: space.residual(elasticity, u, modulus) - load, u)

    model = dp.Steady(residual, space.zeros(dim))
    volume = dp.Constraint(lambda u, x: smooth(x).mean(), upper=FRACTIONS[dim])
    problem = dp.Problem(model, lambda u, x: jnp.sum(load * u), None, (0, 1), constraints=[volume])
    return problem, np.full(mesh.num_cells, FRACTIONS[dim])


def cell_matrix(corners):
    """The stiffness of a unit cell, by Gauss's rule, for corners in this order."""
    dim, (shear, first) = corners.shape[1], lame(corners.shape[1])
    total, signs = 0, 2 * corners - 1
    for point in itertools.product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=dim):
        factors = np.where(corners, point, 1 - np.array(point))
        g = signs * factors.prod(axis=1, keepdims=True) / factors
        total += shear * np.einsum("ak,bk,ij->aibj", g, g, np.eye(dim))
        total += shear * np.einsum("aj,bi->aibj", g, g) + first * np.einsum("ai,bj->aibj", g, g)
    return total.reshape(corners.size, -1) / 2**dim


def lattice(shape):
    return np.indices(shape[::-1]).reshape(len(shape), -1)[::-1].T


def with_scipy(shape, **options):
    """A function from the cells' moduli to their energies at a modulus of one."""
    corners, strides = lattice((2, 2)), np.array([1, shape[0] + 1])
    nodes = (lattice(shape)[:, None] + corners) @ strides
    unknowns, local = (2 * nodes[..., None] + [0, 1]).reshape(len(nodes), -1), cell_matrix(corners)
    fixed, load = map(np.ravel, supports_and_load(lattice(np.add(shape, 1)), shape))
    rows, columns = np.repeat(unknowns, 8, axis=1).ravel(), np.tile(unknowns, 8).ravel()

    def energies(moduli):
        matrix = sp.csc_array((np.outer(moduli, local).ravel(), (rows, columns)))[~fixed][:, ~fixed]
        u = np.zeros(len(load))
        u[~fixed] = splu(matrix, **options).solve(load[~fixed])
        return np.sum(u[unknowns] @ local * u[unknowns], axis=1)

    return energies


def with_torch_fem(shape):
    """The same. The energies come from the cells' matrices, so it solves no adjoint."""
    import torch
    from torchfem import Solid
    from torchfem.materials import IsotropicElasticity3D

    torch.set_default_dtype(torch.float64)
    corners = lattice((2, 2, 2))[[0, 1, 3, 2, 4, 5, 7, 6]]
    points, local = lattice(np.add(shape, 1)), cell_matrix(corners)
    nodes = (lattice(shape)[:, None] + corners) @ np.cumprod([1, shape[0] + 1, shape[1] + 1])
    body = Solid(
        torch.tensor(1.0 * points), torch.tensor(nodes), IsotropicElasticity3D(1.0, POISSON)
    )
    body.constraints, body.forces = map(torch.tensor, supports_and_load(points, shape))
    stiffness = body.material.C.clone()

    def energies(moduli):
        body.material.C = torch.tensor(moduli)[:, None, None, None, None] * stiffness
        u = body.solve()[0].numpy()[nodes].reshape(len(nodes), -1)
        return np.sum(u @ local * u, axis=1)

    return energies


def optimality_criteria(shape, energies):
    """Yields each step's compliance, until no density changes by 0.01. These are the rules of
    Andreassen et al.'s 88 lines, but the filter is a convolution, and the volume a dot product."""
    from scipy.signal import fftconvolve

    radius, fraction = RADIUS * shape[0], FRACTIONS[len(shape)]
    steps = np.indices([2 * int(radius) + 1] * len(shape)) - int(radius)
    cone = np.maximum(radius - np.linalg.norm(steps, axis=0), 0)

    def spread(x):
        return fftconvolve(x.reshape(shape[::-1]), cone, "same").ravel()

    x, change = np.full(np.prod(shape), fraction), 1
    totals = spread(np.ones_like(x))
    volumes = spread(1 / totals)
    while change > 0.01:
        density = np.maximum(spread(x) / totals, 0)
        moduli = VOID + density**3 * (1 - VOID)
        energy = energies(moduli)
        yield moduli @ energy
        gains = np.maximum(spread(3 * density**2 * (1 - VOID) * energy / totals), 0) / volumes
        low, high, limits = 0, 1e9, (np.maximum(x - 0.2, 0), np.minimum(x + 0.2, 1))
        while high - low > 1e-4 * (high + low):
            new = np.clip(x * np.sqrt(gains / (price := (low + high) / 2)), *limits)
            low, high = (price, high) if volumes @ new > fraction * len(x) else (low, price)
        x, change = new, abs(new - x).max()
