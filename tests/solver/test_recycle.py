import mpmath
import pytest
import torch

import torch_ttcg as ttcg
from tests.systems import assert_meets_contract, each_own_kind, relative_error, spd, threads
from torch_ttcg._ops import iterate


def cholesky_series(A, b, order):
    factor = torch.linalg.cholesky(A[0])
    x = [torch.cholesky_solve(b, factor)]
    for _ in range(order):
        x.append(torch.cholesky_solve(-A[1] @ x[-1], factor))
    return x


def precise_series(A, b, order):
    """Iterative refinement with residuals to 40 digits."""
    factor, (first, second) = torch.linalg.cholesky(A[0]), (a.tolist() for a in A)
    with mpmath.workdps(40):
        series, c = [], b.flatten().tolist()
        for _ in range(order + 1):
            x, r = [0] * len(c), c
            for refinement in range(2):
                if refinement:
                    r = [entry - mpmath.fdot(row, x) for entry, row in zip(c, first, strict=True)]
                step = torch.cholesky_solve(b.new_tensor([[float(v)] for v in r]), factor)
                x = [mpmath.mpf(d) + v for v, d in zip(x, step.flatten().tolist(), strict=True)]
            series.append(b.new_tensor([[float(v)] for v in x]))
            c = [-mpmath.fdot(row, x) for row in second]
    return series


@pytest.mark.parametrize("condition", [1e4, 1e6])
def test_n_directions_serve_all_orders_as_accurately_as_cholesky(condition):
    A, b = (
        [spd(200, condition=condition), torch.randn(200, 200).double() / 20],
        torch.randn(200, 1).double(),
    )
    X, info = ttcg.taylor_solve_ex(A, [b], 8, method="recycle")
    assert info.converged.all() and info.iterations <= 200
    truth = precise_series(A, b, 8)
    ours, cholesky = (
        max(relative_error(*pair) for pair in zip(x, truth, strict=True))
        for x in (X.coeffs, cholesky_series(A, b, 8))
    )
    assert ours <= 3 * cholesky


@each_own_kind
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.float32])
def test_columns_share_the_directions(kind, dtype):
    A, b = spd(30, dtype, (2,), 100), torch.randn(2, 30, 5, dtype=dtype)
    x, info = ttcg.solve_ex(kind(A), b, method="recycle")
    assert (info.iterations.sum(-1) <= 30).all()
    assert_meets_contract([A], [b], x[None])


@pytest.mark.parametrize("directions", [0, 1, 7, 30])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_full_store_carries_on_as_deflated_cg(monkeypatch, directions, dtype):
    monkeypatch.setattr(iterate, "STORE_BYTES", directions * 2 * 60 * dtype.itemsize)
    A, b = [spd(60, dtype, condition=1e3), spd(60, dtype)], [torch.randn(60, 2, dtype=dtype)]
    X, info = ttcg.taylor_solve_ex(A, b, 3, method="recycle")
    plain = ttcg.taylor_solve_ex(A, b, 3, method="sequential")[1]
    assert_meets_contract(A, b, X.coeffs)
    assert 60 < info.iterations.sum() <= (0.7 if directions == 30 else 1.2) * plain.iterations.sum()


def test_an_invariant_subspace_does_not_break_it():
    A = torch.diag(torch.arange(1.0, 41.0, dtype=torch.float64))
    b = torch.randn(40, 6).double() * (torch.arange(40) < 3)[:, None]
    with threads(2):
        x, info = ttcg.solve_ex(A, b, method="recycle", preconditioner=None, rtol=0.0)
    assert info.converged.all()
    assert relative_error(x, b / A.diagonal()[:, None]) < 1e-15
