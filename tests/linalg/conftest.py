import functools

import numpy as np
import pytest
import scipy.sparse as sp


@pytest.fixture(scope="session")
def diffusion():
    """Builds the finite-volume matrix of `-div(k grad u)` on a grid of the given shape."""

    def build(*shape, coefficient=None, neumann=False):
        n = np.prod(shape)
        k = np.ones(n) if coefficient is None else np.ravel(coefficient)
        matrix = sp.csr_array((n, n))
        for axis, size in enumerate(shape):
            difference = sp.eye_array(size + 1, size) - sp.eye_array(size + 1, size, k=-1)
            factors = [sp.eye_array(other) for other in shape]
            factors[axis] = difference.tocsr()[1:-1] if neumann else difference
            gradient = functools.reduce(sp.kron, factors).tocsr()
            gradient.eliminate_zeros()
            harmonic = abs(gradient).sum(axis=1) / (abs(gradient) @ (1 / k))
            matrix = matrix + gradient.T @ sp.diags_array(harmonic) @ gradient
        return sp.csr_array(matrix)

    return build
