"""Reverse mode against finite differences, and where it must not go on."""

import pytest
import torch

import torch_ttcg as ttcg
from tests.systems import each_method, each_own_kind, spd


@each_method
@each_own_kind
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
def test_taylor_solve(kind, method, dtype):
    inputs = [spd(3, dtype), torch.randn(3, 3, dtype=dtype), torch.randn(2, 2, 3, 1, dtype=dtype)]

    def solve(A0, A1, b):
        A = [kind(A0), None, kind(A1)]
        return ttcg.taylor_solve(A, ttcg.Taylor(b), 3, method=method, rtol=1e-13).coeffs

    assert torch.autograd.gradcheck(solve, [tensor.requires_grad_() for tensor in inputs])


@each_method
@each_own_kind
def test_a_loss_may_leave_out_the_systems_that_failed(kind, method):
    A, b = spd(3), torch.randn(3, 3, dtype=torch.float64, requires_grad=True)
    x, _ = ttcg.solve_ex(kind(torch.stack([A, -A, A * torch.nan])), b, method=method)
    (gradient,) = torch.autograd.grad(x[0].sum(), b, retain_graph=True)
    torch.testing.assert_close(gradient[0], torch.linalg.inv(A).sum(0))
    assert not gradient[1:].any()
    with pytest.raises(ttcg.ConvergenceError, match=r"adjoint solve of batch entry \[1\]"):
        x[:2].sum().backward()


def test_a_matvec_that_changes_before_backward_is_refused():
    A, b = spd(3), torch.randn(3, dtype=torch.float64, requires_grad=True)
    x = ttcg.solve(ttcg.MatrixFree(lambda v: A @ v, A.shape), b)
    x.sum().backward(retain_graph=True)
    A[0, 0] *= 1.001
    with pytest.raises(RuntimeError, match="has changed"):
        x.sum().backward()


def test_so_is_a_change_that_a_param_at_zero_hides():
    A, b, p = spd(3), torch.randn(3).double(), torch.zeros((), dtype=torch.float64)
    p.requires_grad_()
    direction = spd(3)
    x = ttcg.solve(ttcg.MatrixFree(lambda v, p: (A + p * direction) @ v, A.shape, (p,)), b)
    direction = spd(3)
    with pytest.raises(RuntimeError, match="has changed"):
        x.sum().backward()


def test_a_matmat_that_captures_a_leaf_is_refused():
    A = spd(3).requires_grad_()
    operator = ttcg.MatrixFree(lambda v, a: a @ v, A.shape, (A,), matmat=lambda v, a: A @ v)
    with pytest.raises(ValueError, match="matmat has captured"):
        ttcg.solve(operator, A.detach())


def test_a_result_may_be_written_to():
    x = ttcg.solve(torch.eye(2), torch.ones(2, requires_grad=True))
    x += 1
    assert x.tolist() == [2, 2]


def test_a_warning_where_torch_drops_second_derivatives():
    values = torch.ones(2, requires_grad=True)
    A = torch.sparse_coo_tensor(torch.arange(2).expand(2, 2), values).coalesce()
    with pytest.warns(RuntimeWarning, match="second derivatives"):
        torch.autograd.grad(ttcg.solve(A, torch.ones(2)).sum(), values, create_graph=True)
