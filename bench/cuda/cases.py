"""The kernels and solves to time, with the least traffic and arithmetic that each needs."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_ttcg as ttcg
from bench import workloads
from bench.cuda import peers
from bench.roofline import VECTOR_PASSES

OPS = torch.ops.torch_ttcg
METHODS = ("sequential", "recycle", "ttcg")


@dataclass(frozen=True)
class Case:
    """``baseline``'s time is taken off ours, which leaves that of a part of a solve."""

    name: str
    ours: Callable[[], Tensor]
    moved: float  # scalars
    multiplications: float
    peers: Mapping[str, Callable[[], Tensor]] = field(default_factory=dict)
    baseline: Callable[[], Tensor] | None = None
    repeats: int = 1  # of that part


class Sizes(NamedTuple):
    elements: int
    orders: tuple[int, ...]
    dense: tuple[tuple[int, int], ...]  # n and batch
    sparse: tuple[tuple[int, int], ...]  # a square grid's side, and batch
    iterations: int


FULL = Sizes(
    2**22,
    (0, 4),
    ((8, 16384), (32, 4096), (128, 256), (512, 64), (1024, 1), (4096, 1)),
    ((32, 256), (128, 16), (1024, 1)),
    16,
)
SMALL = Sizes(40, (0, 2), ((6, 2),), ((3, 2),), 2)


class System(NamedTuple):
    """(A_0 + t A_1) x = b, for us and for the peers."""

    name: str
    A: list[Any]
    b: Tensor  # (batch, n, 1)
    products: list[peers.Apply]
    diagonal: Tensor
    entries: int  # of one matrix
    indices: float  # of one matrix's pattern, in scalars

    def cost(self, products: float) -> tuple[float, float]:
        """Of as many plain CG iterations, summed over the batch."""
        n = self.b.shape[-2]
        moved = self.entries + self.indices + VECTOR_PASSES * n
        return products * moved, products * (self.entries + 6 * n)


_dense_arrays = functools.cache(workloads.batch)
_sparse_arrays = functools.cache(workloads.grid2d)


def dense_system(n: int, batch: int, like: Tensor) -> System:
    A = [torch.from_numpy(a).to(like) for a in _dense_arrays(batch, n)[0]]
    b, diagonal = like.new_empty(batch, n, 1).normal_(), A[0].diagonal(0, -2, -1).unsqueeze(-1)
    return System(f"dense n={n} batch={batch}", A, b, [a.matmul for a in A], diagonal, n * n, 0)


def sparse_system(side: int, batch: int, like: Tensor) -> System:
    """An implicit step of diffusion, which single precision can solve at any size."""
    first, second = (matrix.copy() for matrix in _sparse_arrays(side)[0][:2])
    first.setdiag(first.diagonal() + 0.01)
    scales = torch.linspace(1, 2, batch, device=like.device)[:, None]
    A = [ttcg.CSR.from_scipy(matrix).to(like) for matrix in (first, second)]
    A = [ttcg.CSR(a.crow.int(), a.col.int(), scales * a.values) for a in A]
    n, products = side * side, [peers.block_diagonal(a.crow, a.col, a.values) for a in A]
    diagonal = (scales * torch.from_numpy(first.diagonal()).to(like)).unsqueeze(-1)
    b, indices = like.new_empty(batch, n, 1).normal_(), 4 * (first.nnz + n) / like.element_size()
    return System(f"CSR n={n} batch={batch}", A, b, products, diagonal, first.nnz, indices)


def systems(sizes: Sizes, like: Tensor) -> Iterator[System]:
    yield from (dense_system(*size, like) for size in sizes.dense)
    yield from (sparse_system(*size, like) for size in sizes.sparse)


def series_cases(sizes: Sizes, like: Tensor) -> Iterator[Case]:
    terms = max(sizes.orders) + 1
    a, b = like.new_empty(2, terms, sizes.elements).uniform_(1, 2)
    size, pairs = a.numel(), sizes.elements * terms * (terms + 1) / 2
    label = f"order={terms - 1} n={sizes.elements}"
    peer = {"torch": lambda: peers.convolution(a, b)}
    yield Case(f"series product {label}", lambda: OPS.series_product(a, b), 3 * size, pairs, peer)
    yield Case(f"series quotient {label}", lambda: OPS.series_quotient(a, b), 3 * size, pairs)
    yield Case(f"series exp {label}", lambda: OPS.series_chain(a, None, b[0]), 2 * size, pairs)


def sparse_cases(sizes: Sizes, like: Tensor) -> Iterator[Case]:
    for size, width in itertools.product(sizes.sparse, (1, 8)):
        yield from _products(sparse_system(*size, like), width)


def _products(system: System, width: int) -> Iterator[Case]:
    A, (batch, n, _) = system.A[0], system.b.shape
    x, label = system.b.new_empty(batch, n, width).normal_(), f"{system.name} columns={width}"
    cost = batch * (system.entries + 2 * n * width) + system.indices, batch * system.entries * width
    product = functools.partial(OPS.csr_product, A.crow, A.col, A.values, x, n)
    peer = {"torch": lambda: system.products[0](x)}  # A is Hermitian
    yield Case(f"product {label}", lambda: product(False), *cost, peer)
    yield Case(f"adjoint product {label}", lambda: product(True), *cost, peer)
    yield Case(f"gradient {label}", lambda: OPS.csr_outer(A.crow, A.col, x, x), *cost)


def _solve(system: System, order: int, method: str, **options: Any) -> tuple[Tensor, Any]:
    options |= {"method": method, "preconditioner": "jacobi"}
    X, info = ttcg.taylor_solve_ex(system.A, system.b, order, **options)
    return X.coeffs, info


def iteration_cases(sizes: Sizes, like: Tensor) -> Iterator[Case]:
    """The products and the phases, which run only inside a solve: two budgets differ by them."""
    for system, method in itertools.product(systems(sizes, like), METHODS):
        yield _iteration(system, method, min(sizes.iterations, system.b.shape[-2] // 2))


def _iteration(system: System, method: str, count: int) -> Case:
    def run(maxiter: int) -> Callable[[], Tensor]:
        return lambda: _solve(system, 0, method, rtol=0.0, maxiter=maxiter)[0]

    name, cost = f"iteration {system.name} {method}", system.cost(len(system.b))
    return Case(name, run(2 * count), *cost, baseline=run(count), repeats=count)


def solve_cases(sizes: Sizes, like: Tensor) -> Iterator[Case]:
    for system in systems(sizes, like):
        for order, method in itertools.product(sizes.orders, METHODS):
            yield _whole_solve(system, order, method)


def _whole_solve(system: System, order: int, method: str) -> Case:
    (multiply, slope), b = system.products, system.b
    rtol = 1e-5 if b.dtype.to_real() == torch.float32 else 1e-10
    solvers = {"torch CG": lambda: peers.jacobi_cg(multiply, system.diagonal, rtol)}
    if isinstance(system.A[0], Tensor):
        solvers["Cholesky"] = lambda: peers.cholesky(system.A[0])
    rivals = {
        name: lambda make=make: peers.order_by_order(make(), slope, b, order)
        for name, make in solvers.items()
    }
    cost = system.cost(int(_solve(system, order, method)[1].products.sum()))
    name = f"solve {system.name} order={order} {method}"
    return Case(name, lambda: _solve(system, order, method)[0], *cost, rivals)


GROUPS = {
    "series": series_cases,
    "sparse": sparse_cases,
    "iterations": iteration_cases,
    "solves": solve_cases,
}
