"""What a user would write in plain torch. Vectors are ``(batch, n, 1)``."""

from collections.abc import Callable

import torch
from torch import Tensor

Apply = Callable[[Tensor], Tensor]

_POLL_INTERVAL = 8  # as ours: a test of convergence waits for the device


def cholesky(matrix: Tensor) -> Apply:
    factor = torch.linalg.cholesky_ex(matrix)[0]
    return lambda c: torch.cholesky_solve(c, factor)


def jacobi_cg(multiply: Apply, diagonal: Tensor, rtol: float) -> Apply:
    def dot(u: Tensor, v: Tensor) -> Tensor:
        return torch.linalg.vecdot(u, v, dim=-2).real.unsqueeze(-2)

    def solve(c: Tensor) -> Tensor:
        x, r, p = torch.zeros_like(c), c, c / diagonal
        rho, target = dot(r, p), rtol**2 * dot(c, c)
        for iteration in range(50 * c.shape[-2]):
            active = dot(r, r) > target
            if iteration % _POLL_INTERVAL == 0 and not active.any():
                break
            q = multiply(p)
            alpha = torch.where(active, rho / dot(p, q), 0)
            x, r = x + alpha * p, r - alpha * q
            z = r / diagonal
            previous, rho = rho, dot(r, z)
            p = z + torch.where(active, rho / previous, 0) * p
        return x

    return solve


def order_by_order(solve: Apply, slope: Apply, b: Tensor, order: int) -> Tensor:
    """The series of (A_0 + t A_1)^-1 b, from a solver for A_0 and the product with A_1."""
    x = [solve(b)]
    for _ in range(order):
        x.append(solve(-slope(x[-1])))
    return torch.stack(x)


def convolution(a: Tensor, b: Tensor) -> Tensor:
    total = a[0] * b
    for shift in range(1, len(a)):
        total[shift:].addcmul_(a[shift], b[:-shift])
    return total


def block_diagonal(crow: Tensor, col: Tensor, values: Tensor) -> Apply:
    """The product with a batch of CSR matrices, as one of torch's sparse tensors."""
    (batch, nnz), n = values.shape, len(crow) - 1
    entry = torch.arange(batch, device=col.device, dtype=col.dtype)[:, None]
    starts = [crow[:1], (crow[1:] + nnz * entry).flatten()]
    arrays = torch.cat(starts), (col + n * entry).flatten(), values.flatten()
    matrix = torch.sparse_csr_tensor(*arrays, (batch * n, batch * n), check_invariants=True)
    return lambda x: (matrix @ x.flatten(0, 1)).view(x.shape)
