"""Every layout, product kernel, thread split and instruction set gives the same answers."""

import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_ttcg as ttcg
from tests.systems import (
    as_csr,
    assert_meets_contract,
    default_rtol,
    direct_series,
    each_dtype,
    each_method,
    laplacian,
    relative_error,
    spd,
    threads,
)
from torch_ttcg._ops.library import native


def check(A, given, columns, method, thread_count):
    """Order 2, and the adjoint too, which multiplies by the transposes."""
    b = torch.randn(*A[0].shape[:-1], columns, dtype=A[0].dtype, requires_grad=True)
    cotangent = torch.randn(3, *b.shape, dtype=b.dtype)
    options = {"method": method, "preconditioner": "jacobi", "xtol": math.inf}  # no survey
    with threads(thread_count):
        X, info = ttcg.taylor_solve_ex(given, b, 2, **options)
        assert torch.equal(X.coeffs, ttcg.taylor_solve(given, b, 2, **options).coeffs)
        (gradient,) = torch.autograd.grad(X.coeffs, b, cotangent)
    # A wrong fast product could hide behind corrections, but they would show here.
    assert (info.status == ttcg.Status.CONVERGED).all()
    assert method == "ttcg" or (info.products <= info.iterations + 9).all()
    assert_meets_contract(A, [b], X.coeffs)
    expected = direct_series([a.mH for a in A], list(cotangent.flip(0)), 2)[2]
    assert relative_error(gradient, expected) < 30 * default_rtol(b.dtype)


@each_method
@each_dtype
@pytest.mark.parametrize(
    ("n", "batch", "columns", "thread_count"),
    [
        *((n, (), 1, 1) for n in (1, 2, 7, 8, 9, 16, 17, 33, 64, 163)),
        (5, (41,), 1, 3),
        (19, (2,), 21, 2),
        (261, (), 1, 3),
        (250, (), 8, 2),
    ],
)
def test_dense(method, dtype, n, batch, columns, thread_count):
    A = [spd(n, dtype, batch, 4), torch.randn(*batch, n, n, dtype=dtype) / n**0.5]
    check(A, A, columns, method, thread_count)


@each_method
@each_dtype
@pytest.mark.parametrize("scrambled", [False, True], ids=["banded", "scrambled"])
@pytest.mark.parametrize(
    ("sides", "batch", "columns", "thread_count"),
    [
        ((131,), 1, 1, 1),
        ((5, 7, 6), 1, 1, 2),
        ((5, 6), 37, 1, 2),
        ((5, 6), 11, 2, 1),
        ((9, 7), 2, 19, 3),
    ],
)
def test_sparse(method, dtype, scrambled, sides, batch, columns, thread_count):
    first = torch.stack([laplacian(*sides) for _ in range(batch)])
    n = first.shape[-1]
    first = first + torch.eye(n)
    if dtype.is_complex:
        phases = torch.randn(n, dtype=torch.complex128).sgn()
        first = phases[:, None] * first * phases.conj()
        first = (first + first.mH) / 2
    if scrambled:
        order = torch.randperm(n)
        first = first[:, order][:, :, order]
    A = [first.to(dtype), (first * torch.rand(batch, n, n) / 2).triu().to(dtype)]
    check(A, [as_csr(a, torch.int32, keep_zeros=False) for a in A], columns, method, thread_count)


@each_method
@pytest.mark.parametrize("stride", [1, 7919], ids=["banded", "scrambled"])
@pytest.mark.parametrize("columns", [1, 8])
def test_rows_across_threads(method, stride, columns):
    n = 9001
    node = torch.arange(n) * stride % n
    row, col = torch.cat([node, node[1:], node[:-1]]), torch.cat([node, node[:-1], node[1:]])
    off = -torch.rand(n - 1).double()
    values = torch.cat([3 + torch.rand(n).double(), off, off])
    A, b = ttcg.CSR.assembler(row, col, n)(values), torch.randn(n, columns).double()
    with threads(3):
        x = ttcg.taylor_solve([A, A], b, 1, method=method, preconditioner="jacobi").coeffs
    image = torch.zeros_like(b).index_add(0, row, values[:, None] * x[0][col])
    assert relative_error(image, b) < 1e-10 and relative_error(x[1], -x[0]) < 1e-9


@pytest.mark.parametrize("cap", ["baseline", "avx2"])
def test_narrower_instruction_sets(cap):
    widths = ["baseline", "avx2", "avx512"]
    if widths.index(cap) >= widths.index(native.instruction_set()):
        pytest.skip(f"this process runs {native.instruction_set()}, which is no wider")
    program = (
        "import sys, pytest; from torch_ttcg._ops.library import native;"
        f"assert native.instruction_set() == {cap!r};"
        f"sys.exit(pytest.main(['-qx', '-k', 'not narrower', {__file__!r}]))"
    )
    environment = os.environ | {"TORCH_TTCG_ISA": cap}
    root = Path(__file__).parents[2]
    run = subprocess.run(
        [sys.executable, "-c", program], env=environment, cwd=root, capture_output=True
    )
    assert run.returncode == 0, run.stdout.decode()[-3000:] + run.stderr.decode()
