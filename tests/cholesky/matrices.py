"""Sparse positive definite matrices whose patterns reach each part of the factorisation."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
import torch

import torch_ttcg as ttcg
from bench import elasticity, workloads


def on_pattern(pattern, seed=0, is_complex=False):
    """Random values on the pattern and its transpose, with a diagonal that just dominates."""
    rng, lower = np.random.default_rng(seed), sp.coo_array(sp.tril(pattern + pattern.T, -1))
    values = rng.normal(size=lower.nnz) + (1j * rng.normal(size=lower.nnz) if is_complex else 0)
    lower = sp.coo_array((values, lower.coords), lower.shape)
    links = lower + lower.conj().T
    return sp.csr_array(links + sp.diags_array(abs(links).sum(1) + 0.01))


def linked(n, first, second):
    return sp.coo_array((np.ones(len(first)), (first, second)), (n, n))


def band(n, reach):
    return sum(sp.eye_array(n, k=k) for k in range(min(reach, n - 1) + 1))


def random_graph(n, links, seed=0):
    return linked(n, *np.random.default_rng(seed).integers(n, size=(2, links)))


def cameras(points, count, seen):
    """Each point is linked to a few of the last unknowns, as in a bundle adjustment."""
    rng = np.random.default_rng(0)
    chosen = points + np.argsort(rng.uniform(size=(points, count)))[:, :seen]
    return linked(points + count, np.repeat(np.arange(points), seen), chosen.ravel())


def grid(*sides):
    return abs(workloads.diffusion(sides)[0][0])


PATTERNS = {
    "one": lambda: band(1, 0),
    "diagonal": lambda: band(300, 0),
    **{f"band{reach}": lambda reach=reach: band(500, reach) for reach in (1, 2, 3, 4, 5, 40)},
    "ring": lambda: linked(400, np.arange(400), np.roll(np.arange(400), 1)),
    "star": lambda: linked(300, np.zeros(300, int), np.arange(300)),
    "full": lambda: band(230, 230),
    "grid2d": lambda: grid(70, 65),
    "grid3d": lambda: grid(15, 14, 13),
    "blocks": lambda: abs(elasticity.cantilever(8, 4).A[0]),
    "by_component": lambda: sp.kron(np.ones((3, 3)), grid(20, 20)),
    "islands": lambda: sp.block_diag([grid(3 + k % 30, 4) for k in range(60)]),
    "expander": lambda: random_graph(1200, 4000),
    "cameras": lambda: cameras(1500, 90, 30),
}


def operator(matrix, dtype=None):
    A = ttcg.CSR.from_scipy(matrix)
    return A if dtype is None else A.to(dtype)


def by_superlu(matrix, b):
    """The solution and the log-determinant."""
    wide = b.to(torch.complex128 if b.is_complex() else torch.float64).numpy()
    factors = scipy.sparse.linalg.splu(sp.csc_array(matrix, dtype=wide.dtype), "MMD_AT_PLUS_A")
    return torch.from_numpy(factors.solve(wide)), np.log(abs(factors.U.diagonal())).sum()
