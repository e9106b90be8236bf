"""Matrices on which the preconditioners should pay."""

import numpy as np
import scipy.sparse
import torch

import torch_ttcg as ttcg
from bench import workloads


def grid(*sides, seed=0):
    """Diffusion, and a right-hand side."""
    A, b = workloads.diffusion(sides, seed)
    return ttcg.CSR.from_scipy(A[0]), torch.from_numpy(b[0])


def with_values(A, values):
    return ttcg.CSR(A.crow, A.col, values)


def rows_of(A):
    return torch.repeat_interleave(A.crow.diff().long())


def cast(A, dtype):
    """For a complex dtype, with links that turn the phase a little."""
    values = A.values
    if dtype.is_complex:
        values = values * torch.exp(0.05j * (rows_of(A) - A.col).sign().double())
    return with_values(A, values.to(dtype))


def dense(A):
    matrix = A.values.new_zeros(A.shape)
    matrix[..., rows_of(A), A.col.long()] = A.values
    return matrix


def chain(n):
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def hub_graph(n):
    """The Laplacian of a random graph, with a node that is linked to all, plus a little."""
    rng = np.random.default_rng(0)
    ends = np.r_[rng.integers(n, size=3 * n), np.zeros(n, int)], np.tile(np.arange(n), 4)
    links = scipy.sparse.coo_array((rng.uniform(size=4 * n), ends), (n, n))
    links = links + links.T
    return ttcg.CSR.from_scipy(scipy.sparse.diags_array(links.sum(1) + 1e-3) - links)


def kernel(n, noise=0.01, dtype=torch.float64, batch=()):
    points = torch.rand(*batch, n, 2, dtype=torch.float64)
    matrix = torch.exp(-torch.cdist(points, points).square() / 0.18)
    if dtype.is_complex:
        phases = torch.exp(3j * points[..., :1])
        matrix = phases * matrix * phases.mH
    return ((matrix + matrix.mH) / 2 + noise * torch.eye(n, dtype=torch.float64)).to(dtype)


def residual(A, x, b):
    return float(((A @ x - b).norm(dim=0) / b.norm(dim=0)).max())
