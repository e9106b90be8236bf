"""Finite-element matrices that are hard for multigrid, and a direct solver to check it against."""

import numpy as np
import scipy.sparse.linalg
import skfem
import torch
from skfem.models import laplace
from skfem.models.elasticity import linear_elasticity

import torch_ttcg as ttcg


def box(kind, *axes):
    """A mesh with ``(length, cells)`` along each axis."""
    return kind.init_tensor(*(np.linspace(0, length, cells + 1) for length, cells in axes))


def diffusion(mesh, element):
    basis = skfem.Basis(mesh, element)
    return skfem.condense(laplace.assemble(basis), D=basis.get_dofs(), expand=False)


def solid(mesh, element):
    """Clamped at x = 0, with no stored zeros; and the coordinates."""
    basis, dimension = skfem.Basis(mesh, skfem.ElementVector(element)), mesh.dim()
    free = np.flatnonzero(basis.doflocs[0] > 0)
    A = linear_elasticity().assemble(basis)[free][:, free]
    A.data[np.abs(A.data) < 1e-12] = 0
    A.eliminate_zeros()
    return A, torch.tensor(basis.doflocs.T[free[::dimension]])


def count_iterations(A, **options):
    """To solve with a SciPy matrix, by multigrid with these options unless it is given ``M``."""
    matrix, b = ttcg.CSR.from_scipy(A), np.random.default_rng(0).normal(size=A.shape[0])
    M = options.get("M") or ttcg.precondition.amg(matrix, **options)
    x, info = ttcg.solve_ex(
        matrix, torch.from_numpy(b), preconditioner=M, method="sequential", rtol=1e-8
    )
    exact = scipy.sparse.linalg.spsolve(A.tocsc(), b)
    assert info.converged and np.linalg.norm(x.numpy() - exact) < 1e-6 * np.linalg.norm(exact)
    return int(info.iterations)
