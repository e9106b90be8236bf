"""The solver beside direct solvers, on what they are best at. Names are ``group/problem``.

The group ``matrices`` reads Matrix Market files from the folder in TTCG_TEST_DATA.
"""

import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
import torch

import torch_ttcg as ttcg
from bench import cholmod, workloads
from bench.harness import Contest
from bench.solvers import dense_contest, taylor_contest
from bench.workloads import ORDER

FIELD = ("heat2d", "heat3d", "topology2d", "topology3d", "plate", "graph", "smoother")
BATCH_SIZES = (3, 4, 7, 12, 17, 24, 35, 49, 64)
DENSE_SIZES = (100, 200, 400, 700, 1200, 2000, 3000)
_BATCH_SYSTEMS = 4096
_LEAST_ENTRIES = 40_000  # of a triangle; CHOLMOD takes under 10 ms on those with fewer


def sparse_contest(A: list[Any], b: np.ndarray) -> Contest:
    peers = cholmod.as_peer(lambda: cholmod.series(A, b, ORDER))
    return taylor_contest([ttcg.CSR.from_scipy(a) for a in A], torch.from_numpy(b), peers)


def field_problem(name: str, small: bool) -> Any:
    from bench import field

    return getattr(field, name)(0.004 if small else 1.0)


def field_contest(name: str, small: bool) -> Contest:
    return sparse_contest(*field_problem(name, small)[:2])


def read_definite(path: Path) -> Any:
    """The matrix, if it is Hermitian and has a positive diagonal."""
    if scipy.io.mminfo(path)[-1] not in ("symmetric", "hermitian"):
        return None
    matrix = sp.csr_array(scipy.io.mmread(path))
    return matrix if matrix.diagonal().real.min() > 0 else None


def matrix_contest(path: Path, small: bool) -> Contest | None:
    """t scales the rows and the columns unevenly, and b is random."""
    if (matrix := read_definite(path)) is None:
        return None
    if ttcg.precondition.cholesky(ttcg.CSR.from_scipy(matrix)).logdet().isnan():
        return None
    rng, n = np.random.default_rng(0), matrix.shape[0]
    scale = sp.diags_array(rng.uniform(0.05, 0.1, n))
    change = sp.csr_array(scale @ matrix + matrix @ scale)
    return sparse_contest([matrix, change], rng.normal(size=n).astype(matrix.dtype))


def updates(small: bool) -> Contest:
    """Twelve steps of a topology optimisation, in which the struts stiffen unevenly."""
    (first, change), load, _ = field_problem("topology2d", small)
    matrices = [sp.csr_array(first + step * change) for step in range(1, 13)]
    row, col = sum(map(abs, matrices)).nonzero()
    matrices = [sp.csr_array((matrix[row, col], (row, col))) for matrix in matrices]
    pattern = ttcg.CSR.from_scipy(matrices[0])
    values = [torch.from_numpy(matrix.data).requires_grad_() for matrix in matrices]
    b = torch.from_numpy(load).requires_grad_()

    def ours() -> list[Any]:
        solver, results = ttcg.Solver(pattern), []
        for entries in values:
            x = solver.update(pattern.with_values(entries)).solve(b)
            results.append([x.detach(), *torch.autograd.grad(x.square().sum(), (entries, b))])
        return list(zip(*results, strict=True))

    loads = np.tile(load, (len(matrices), 1))
    return Contest(ours, cholmod.as_peer(lambda: cholmod.training_steps(matrices, loads)))


def dense(systems: int, n: int, order: int, small: bool) -> Contest:
    A, (b,) = (
        workloads.batch(min(systems, 16), min(n, 70)) if small else workloads.batch(systems, n)
    )
    if systems == 1:
        A, b = [a[0] for a in A], b[0]
    return dense_contest((A, [b]), with_jax=False, order=order)


def _contests() -> Iterator[tuple[str, Callable[[bool], Contest | None]]]:
    for name in FIELD:
        yield f"field/{name}", functools.partial(field_contest, name)
    folder = os.environ.get("TTCG_TEST_DATA")
    for path in sorted(Path(folder).rglob("*.mtx*")) if folder else ():
        if scipy.io.mminfo(path)[2] >= _LEAST_ENTRIES:
            yield f"matrices/{path.name.split('.')[0]}", functools.partial(matrix_contest, path)
    yield "updates", updates
    for group, systems, sizes in (
        ("batches", _BATCH_SYSTEMS, BATCH_SIZES),
        ("dense", 1, DENSE_SIZES),
    ):
        for n in sizes:
            for order in (0, ORDER):
                yield f"{group}/{n}-order-{order}", functools.partial(dense, systems, n, order)


CONTESTS = dict(_contests())
