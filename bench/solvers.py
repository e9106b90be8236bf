"""The solver beside its peers on workloads.py, with set-up included and default options.

Peers get the order-by-order recurrence written out, and JAX's compile time is left out.
"""

import warnings
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

import torch_ttcg as ttcg
from bench import cholmod, workloads
from bench.harness import Contender, Contest, recurrence
from bench.workloads import ORDER, RTOL

warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")


def taylor_contest(
    A: list[Any], b: Tensor, peers: dict[str, Contender], order: int = ORDER
) -> Contest:
    def note() -> str:
        info = ttcg.taylor_solve_ex(A, [b], order)[1]
        return f"{info.method}, {info.preconditioner}, {info.iterations.max()} iterations"

    if not order:
        return Contest(lambda: [ttcg.solve(A[0], b)], peers, note=note)
    return Contest(lambda: ttcg.taylor_solve(A, [b], order).coeffs.unbind(), peers, note=note)


def jax_cg(A: list[Tensor], b: Tensor) -> Contender:
    import jax

    jax.config.update("jax_enable_x64", True)

    def one(A: list[Any], b: Any) -> list[Any]:
        return recurrence(A, b, lambda c: jax.scipy.sparse.linalg.cg(A[0], c, tol=RTOL)[0], ORDER)

    run = jax.jit(jax.vmap(one) if b.ndim > 1 else one)
    arrays = jax.device_put(([a.numpy() for a in A], b.numpy()))
    return lambda: jax.block_until_ready(run(*arrays))


def dense_contest(
    workload: tuple[list[Any], list[Any]], with_jax: bool, order: int = ORDER
) -> Contest:
    A, b = [torch.from_numpy(a) for a in workload[0]], torch.from_numpy(workload[1][0])

    def cholesky() -> list[Tensor]:
        factor = torch.linalg.cholesky(A[0])
        return recurrence(A, b[..., None], lambda c: torch.cholesky_solve(c, factor), order)

    def triangular() -> list[Tensor]:
        factor, solve = torch.linalg.cholesky(A[0]), torch.linalg.solve_triangular
        return recurrence(
            A,
            b[..., None],
            lambda c: solve(factor.mT, solve(factor, c, upper=False), upper=True),
            order,
        )

    peers = {"torch Cholesky": cholesky, "torch Cholesky, triangular": triangular}
    return taylor_contest(A, b, peers | ({"JAX CG": jax_cg(A, b)} if with_jax else {}), order)


def torch_csr(matrix: Any) -> Tensor:
    arrays = (torch.from_numpy(array) for array in (matrix.indptr, matrix.indices, matrix.data))
    return torch.sparse_csr_tensor(*arrays, matrix.shape)


def grid_contest(workload: tuple[list[Any], list[Any]], with_direct: bool) -> Contest:
    import linear_operator
    import pyamg

    A, (b,) = workload
    tensors = [torch_csr(a) for a in A]

    def superlu() -> list[Any]:
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        return recurrence(A, b, scipy.sparse.linalg.splu(A[0].tocsc(), **options).solve, ORDER)

    def multigrid() -> list[Any]:
        levels = pyamg.smoothed_aggregation_solver(A[0])
        return recurrence(
            A, b, lambda c: levels.solve(c, tol=RTOL, accel="cg", maxiter=1000), ORDER
        )

    def jacobi_cg() -> list[Tensor]:
        diagonal = torch.from_numpy(A[0].diagonal())[:, None]
        options = {"tolerance": RTOL, "eps": 1e-30, "stop_updating_after": 1e-12, "max_iter": 10**5}

        def solve(c: Tensor) -> Tensor:
            return linear_operator.utils.linear_cg(
                tensors[0].matmul, c, preconditioner=lambda r: r / diagonal, **options
            )

        return recurrence(tensors, torch.from_numpy(b)[:, None], solve, ORDER)

    peers = {"SuperLU, symmetric": superlu} if with_direct else {"linear_operator CG": jacobi_cg}
    if with_direct:
        peers |= cholmod.as_peer(lambda: cholmod.series(A, b, ORDER))
    ours = [ttcg.CSR.from_scipy(a) for a in A]
    return taylor_contest(ours, torch.from_numpy(b), peers | {"PyAMG": multigrid})


def training_step(matrices: list[Any], rhs: Any, preconditioner: str = "auto") -> Contender:
    pattern = ttcg.CSR.from_scipy(matrices[0])
    values = torch.from_numpy(np.stack([matrix.data for matrix in matrices])).requires_grad_()
    b = torch.from_numpy(rhs).requires_grad_()

    def step() -> list[Tensor]:
        x = ttcg.solve(
            ttcg.CSR(pattern.crow, pattern.col, values), b, preconditioner=preconditioner
        )
        return [x, *torch.autograd.grad(x.square().sum(), (values, b))]

    return step


def layer(small: bool) -> Contest:
    import torchsparsegradutils
    from torchsparsegradutils.utils import LinearCGSettings, linear_cg

    matrices, rhs = workloads.layer(*((4, 6) if small else ()))
    b = torch.from_numpy(rhs).requires_grad_()
    # The peer's fastest form: all the samples as one block-diagonal system.
    blocks = torch_csr(scipy.sparse.block_diag(matrices, "csr")).requires_grad_()
    diagonal = torch.from_numpy(np.concatenate([matrix.diagonal() for matrix in matrices]))[:, None]

    def peer() -> list[Tensor]:
        x = torchsparsegradutils.sparse_generic_solve(
            blocks,
            b.reshape(-1, 1),
            solve=linear_cg,
            transpose_solve=linear_cg,
            settings=LinearCGSettings(max_cg_iterations=10**4, cg_tolerance=RTOL),
            eps=1e-30,
            stop_updating_after=1e-12,
            preconditioner=lambda r: r / diagonal,
        )
        for_matrix, for_b = torch.autograd.grad(x.square().sum(), (blocks, b))
        return [x, for_matrix.values(), for_b]

    peers = cholmod.as_peer(lambda: cholmod.training_steps(matrices, rhs), "CHOLMOD, in a loop")
    return Contest(training_step(matrices, rhs), peers | {"torchsparsegradutils": peer})


def tiny(small: bool) -> Contest:
    A = torch.tensor([[4.0, 1.0], [1.0, 3.0]], dtype=torch.float64)
    b = torch.tensor([1.0, 2.0], dtype=torch.float64)
    return Contest(
        lambda: ttcg.solve(A, b), {"torch.linalg.solve": lambda: torch.linalg.solve(A, b)}
    )


CONTESTS = {
    "batch": lambda small: dense_contest(workloads.batch(16 if small else 4096), with_jax=True),
    "kernel": lambda small: dense_contest(workloads.kernel(64 if small else 4096), with_jax=False),
    "grid2d": lambda small: grid_contest(workloads.grid2d(12 if small else 512), with_direct=True),
    "grid3d": lambda small: grid_contest(workloads.grid3d(6 if small else 64), with_direct=False),
    "layer": layer,
    "tiny": tiny,
}
