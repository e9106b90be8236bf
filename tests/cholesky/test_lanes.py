"""Batches that are factored side by side, in the lanes of vector registers."""

import pytest
import torch

import torch_ttcg as ttcg
from tests.systems import (
    as_csr,
    as_matrix_free,
    assert_meets_contract,
    direct_series,
    each_dtype,
    laplacian,
    relative_error,
    spd,
    threads,
)
from torch_ttcg._engine import solve as engine


@pytest.fixture
def calls(monkeypatch):
    """For each call of the iteration, whether it was in lanes."""
    seen, iterate = [], engine.iterate
    monkeypatch.setattr(engine, "iterate", lambda *given: seen.append(given[3]) or iterate(*given))
    return seen


def sparse(matrix):
    return as_csr(matrix, torch.int32, keep_zeros=False)


def grids(count, dtype=torch.float64):
    A = torch.stack([laplacian(6, 5) for _ in range(count)]).to(dtype)
    if dtype.is_complex:
        phases = torch.randn(count, 30, 1, dtype=dtype).sgn()
        A = phases * A * phases.mH
    return (A + A.mH) / 2


@each_dtype
@pytest.mark.parametrize(("n", "count"), [(1, 70), (2, 33), (3, 17), (7, 16), (17, 9), (33, 41)])
def test_dense_lanes_agree_with_a_direct_solve(n, count, dtype, calls):
    A = [spd(n, dtype, (count,)), None, torch.randn(n, n, dtype=dtype).mH]
    A.append(torch.randn(count, n, n, dtype=dtype))
    b = [torch.randn(count, n, 3, dtype=dtype) for _ in range(2)]
    with threads(2):
        X, info = ttcg.taylor_solve_ex(A, b, 4)
    assert calls == [True]
    assert (info.method, info.preconditioner) == ("sequential", "cholesky")
    assert_meets_contract(A, b, X.coeffs)
    assert relative_error(X.coeffs, direct_series(A, b, 4)) < 100 * torch.finfo(dtype).eps
    assert (info.iterations == 5).all()
    assert info.residual.max() < 100 * torch.finfo(dtype).eps
    assert n == 1 or info.residual.any()


@each_dtype
@pytest.mark.parametrize("kind", [lambda a: a, sparse], ids=["dense", "csr"])
def test_derivatives_in_lanes(kind, dtype, calls):
    change = torch.randn(19, 30, 30, dtype=dtype) * (torch.rand(30, 30) < 0.2)
    A, b = [grids(19, dtype), change], torch.randn(19, 30, 1, dtype=dtype).requires_grad_()
    X = ttcg.taylor_solve([kind(a) for a in A], [b], 1, preconditioner="cholesky").coeffs
    first = torch.linalg.solve(A[0], b)
    expected = torch.stack([first, -torch.linalg.solve(A[0], change @ first)])
    weights = torch.randn_like(X)
    found, wanted = (torch.autograd.grad(x, b, weights)[0] for x in (X, expected))
    assert calls == [True, True]
    assert relative_error(X, expected) < 100 * torch.finfo(dtype).eps
    assert relative_error(found, wanted) < 100 * torch.finfo(dtype).eps


@pytest.mark.parametrize(("dtype", "condition"), [(torch.float32, 3e3), (torch.float64, 1e10)])
def test_rounding_is_met_with_corrections_in_lanes(dtype, condition, calls):
    A, b = spd(20, dtype, (40,), condition), torch.randn(40, 20, 1, dtype=dtype)
    x, info = ttcg.solve_ex(A, b)
    assert calls == [True]
    assert (info.status == ttcg.Status.ROUNDING_LIMITED).any()
    assert info.converged.all()
    assert relative_error(x, direct_series([A], [b], 0)[0]) < condition * torch.finfo(dtype).eps


@pytest.mark.parametrize("lopsided", [1e-9, 1e-3, 0.3, 0.45, 0.49])
def test_a_matrix_that_is_not_symmetric_is_solved_or_named(lopsided):
    """The factor reads one triangle, so that its corrections may shrink very slowly."""
    A = torch.eye(2).double().repeat(40, 1, 1)
    A[:, 0, 1], A[:, 1, 0] = 0.5, 0.5 + 3 * lopsided
    b = torch.randn(40, 2, 1).double()
    x, info = ttcg.solve_ex(A, b)
    error = (x - torch.linalg.solve(A, b)).norm(dim=1) / x.norm(dim=1)
    assert ((error < 1e-7) | (info.status == ttcg.Status.NOT_SYMMETRIC)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_each_lane_has_its_own_scale(dtype):
    reach = 0.98 * torch.tensor(torch.finfo(dtype).max, dtype=torch.float64).log2().item()
    powers = 2 ** torch.linspace(-reach, reach, 23, dtype=torch.float64).round().view(-1, 1, 1)
    A, b = spd(5, dtype, (23,)), torch.randn(23, 5, 1, dtype=dtype)
    expected = torch.linalg.solve(A, b)
    x = ttcg.solve(A, (powers * b).to(dtype)) / powers
    assert relative_error(x, expected) < 1e-5
    x = ttcg.solve((powers * A).to(dtype), (powers * b).to(dtype))
    assert relative_error(x, expected) < 1e-5


def test_starts_zeros_and_overflow():
    A, b = spd(5, torch.float32, (20,)), torch.randn(20, 5)
    A[3] *= 1e-20
    b[1], b[3] = 0, 1e30
    x0 = torch.linalg.solve(A, b)
    x0[2], x0[3], x0[4] = 5, 0, torch.nan
    x, info = ttcg.solve_ex(A, b, x0=x0)
    assert (~info.converged).nonzero().flatten().tolist() == [3, 4]
    assert (info.status[3:5] == ttcg.Status.NON_FINITE).all()
    assert torch.equal(x[5:], x0[5:])
    x, info = ttcg.solve_ex(A[[0, 1, 2] * 7], b[[0, 1, 2] * 7], x0=x0[[0, 1, 2] * 7])
    assert info.iterations[:3].tolist() == [0, 0, 1]
    assert torch.equal(x[:2], x0[:2])


def test_what_lanes_cannot_do_is_left_to_the_driver(calls):
    A, b = spd(9, batch=(20,)), torch.randn(20, 9).double()
    expected = torch.linalg.solve(A, b)
    seen = []
    assert relative_error(ttcg.solve(A, b, callback=seen.append), expected) < 1e-9
    assert seen
    X = ttcg.taylor_solve([A, as_matrix_free(A)], [b], 1)
    assert relative_error(X.coeffs[1], -expected) < 1e-9
    assert not ttcg.solve_ex(A, b, maxiter=0)[1].converged.any()
    assert not any(calls)


def test_a_malformed_higher_coefficient_is_named():
    A, b = grids(19), torch.randn(19, 30).double()
    change = sparse(A)
    change.col[7] = 30
    with pytest.raises(ValueError, match="malformed CSR"):
        ttcg.taylor_solve([sparse(A), change], [b], 1, preconditioner="cholesky")
