"""A solve meets its tolerance, or says why not."""

import math
import pickle
import warnings

import pytest
import torch

import torch_ttcg as ttcg
from tests.systems import as_csr, each_method, each_own_kind, relative_error, spd
from torch_ttcg import Status

pytestmark = [each_method, each_own_kind]


def test_maxiter(kind, method):
    A, b = spd(20, batch=(2,), condition=1e3), torch.randn(2, 20, 3).double()
    A[0] = torch.eye(20)
    with pytest.raises(
        torch.linalg.LinAlgError, match=r"\[1\], column 0.*order 0.*maxiter=3"
    ) as caught:
        ttcg.solve(kind(A), b, maxiter=3, method=method)
    info = pickle.loads(pickle.dumps(caught.value)).info
    assert info.status.tolist() == [[Status.CONVERGED] * 3, [Status.MAXITER] * 3]
    assert info.iterations[1].tolist() == [3] * 3

    x, info = ttcg.solve_ex(kind(A), b, maxiter=3, method=method)
    torch.testing.assert_close(info.residual, (b - A @ x).norm(dim=1) / b.norm(dim=1))


def test_a_fixed_budget_in_every_pass(kind, method):
    A, b = kind(spd(20, condition=1e3)), torch.randn(20).double().requires_grad_()
    with pytest.warns(ttcg.ConvergenceWarning, match="maxiter") as record:
        X, info = ttcg.taylor_solve_ex(A, [b, b], 1, maxiter=2, method=method, on_maxiter="warn")
    assert info.iterations == 4 and record[0].filename == __file__
    with pytest.warns(ttcg.ConvergenceWarning, match="adjoint"):
        X.coeffs.sum().backward()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ttcg.solve(A, b, maxiter=2, method=method, on_maxiter="ignore").sum().backward()
    with pytest.raises(ttcg.ConvergenceError, match="positive definite"):
        ttcg.solve(kind(-spd(20)), b, method=method, on_maxiter="ignore")


def test_negative_curvature_behind_a_positive_diagonal(kind, method):
    A = torch.tensor([[1.0, 2.0], [2.0, 1.0]])
    with pytest.raises(ttcg.ConvergenceError, match="A is not positive definite"):
        ttcg.solve(kind(A), torch.tensor([1.0, 0.0]), method=method)


def test_an_indefinite_preconditioner(kind, method):
    with pytest.raises(ttcg.ConvergenceError, match="preconditioner is not positive definite"):
        ttcg.solve(kind(spd(4)), torch.ones(4).double(), method=method, preconditioner=torch.neg)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("where", ["A0", "A1", "b0", "b1", "x0"])
@pytest.mark.parametrize("scale", [0, 1])
def test_non_finite_input_is_named_first(kind, method, bad, where, scale):
    given = {name: torch.randn(4, 4).double() for name in ("A0", "A1", "b0", "b1", "x0")}
    given["b0"] *= scale
    given["A0"] = given["A0"] if scale else spd(4)
    given[where][1, 2] = bad
    A0, A1, b0, b1, x0 = given.values()
    with pytest.raises(ttcg.ConvergenceError, match="finite"):
        ttcg.taylor_solve([kind(A0), kind(A1)], [b0, b1], 1, x0=x0, method=method)


def test_overflow(kind, method):
    with pytest.raises(ttcg.ConvergenceError, match=r"order 2.*finite"):
        ttcg.taylor_solve(
            [kind(torch.eye(2)), kind(1e30 * torch.eye(2))], torch.ones(2), 3, method=method
        )
    with pytest.raises(ttcg.ConvergenceError, match="finite"):
        ttcg.solve(kind(torch.eye(2).half() / 1000), torch.full((2,), 1000.0).half(), method=method)


def test_underflow_is_no_failure(kind, method):
    X = ttcg.taylor_solve(
        [kind(spd(3).float()), kind(1e-9 * torch.eye(3))], torch.ones(3), 8, method=method
    )
    assert not X.coeffs[6:].any()


def test_asymmetry_is_named_early_and_before_other_causes(kind, method):
    A = spd(300, condition=100) + 3 * (noise := torch.randn(300, 300).double()) - 3 * noise.T
    _, info = ttcg.solve_ex(kind(A), torch.ones(300).double(), method=method)
    assert info.status == Status.NOT_SYMMETRIC and info.iterations < 1000
    with pytest.raises(ttcg.ConvergenceError, match="symmetric"):
        ttcg.solve(kind(A), torch.ones(300).double(), method=method, maxiter=2)


def test_a_complex_symmetric_matrix_is_not_hermitian(kind, method):
    A = spd(40, torch.complex128)
    A = A.triu() + A.triu(1).T + 20j * torch.eye(40)
    with pytest.raises(ttcg.ConvergenceError, match="symmetric"):
        ttcg.solve(kind(A), torch.ones(40, dtype=A.dtype), method=method, maxiter=20)


@pytest.mark.parametrize("n", [10, 200])
def test_slight_asymmetry_is_absorbed(kind, method, n):
    A, b = spd(n) + 1e-6 * torch.randn(n, n), torch.randn(n).double().requires_grad_()
    x, expected = ttcg.solve(kind(A), b, method=method), torch.linalg.solve(A, b)
    assert relative_error(x, expected) < 1e-9
    assert relative_error(*(torch.autograd.grad(y.sum(), b)[0] for y in (x, expected))) < 1e-9


def test_an_unreachable_tolerance_has_its_own_status(kind, method):
    A, b = spd(30, condition=1e3), torch.randn(30).double()
    x, info = ttcg.solve_ex(kind(A), b, rtol=0, method=method)
    assert info.status == Status.ROUNDING_LIMITED and info.converged and info.residual > 0
    assert relative_error(x, torch.linalg.solve(A, b)) < 1e-12


def test_ill_conditioning_is_never_silent(kind, method):
    condition = torch.logspace(3, 10, 60).tolist()
    A, b = torch.stack([spd(8, torch.float32, condition=c) for c in condition]), torch.randn(60, 8)
    with pytest.warns(ttcg.AccuracyWarning, match="double precision"):
        x, info = ttcg.solve_ex(kind(A), b, method=method)
    expected = torch.linalg.solve(A.double(), b.double())
    error = (x - expected).norm(dim=1) / expected.norm(dim=1)
    assert (error[info.converged] < 0.1).all()
    assert (error[info.status <= Status.ROUNDING_LIMITED] < 0.02).all()
    assert info.converged[:20].all() and (info.status == Status.ILL_CONDITIONED).any()
    with pytest.raises(ttcg.ConvergenceError, match="ill-conditioned"):
        failed = info.status == Status.ILL_CONDITIONED
        named = info.preconditioner and "jacobi"  # "auto" would go on to a factor
        ttcg.solve(kind(A[failed]), b[failed], method=method, preconditioner=named)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_system_with_no_solution_always_fails(kind, method, dtype):
    factor = torch.randint(-3, 4, (100, 7, 6)).to(dtype)
    b = torch.randn(100, 7, dtype=dtype)
    assert not ttcg.solve_ex(kind(factor @ factor.mT), b, method=method)[1].converged.any()


def test_atol_loosens_order_zero_only(kind, method):
    A, b = spd(30), torch.randn(30).double()
    X, info = ttcg.taylor_solve_ex(kind(A), [b, 1e-6 * b], 1, atol=1e-2, method=method)
    assert 1e-4 < (b - A @ X.coeffs[0]).norm() <= 1e-2 and info.residual[1] <= 1e-10


def test_a_start_changes_only_the_work(kind, method):
    A, b = [kind(spd(30)), as_csr(spd(30))], torch.randn(30).double()
    X, cold = ttcg.taylor_solve_ex(A, b, 2, method=method)
    assert ttcg.taylor_solve_ex(A, b, 2, method=method, x0=X)[1].iterations <= 3
    assert ttcg.taylor_solve_ex(A, b, 2, method=method, x0=X, xtol=math.inf)[1].iterations == 0
    Y, wild = ttcg.taylor_solve_ex(A, b, 2, method=method, x0=1e200 * b)
    assert relative_error(Y.coeffs, X.coeffs) < 1e-9 and wild.iterations == cold.iterations
