"""Reverse mode against finite differences."""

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
