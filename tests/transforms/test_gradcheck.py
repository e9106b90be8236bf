"""First and second derivatives against finite differences, in both modes and batched."""

import functools

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torch_ttcg as ttcg
from tests.systems import each_method, each_own_kind, laplacian
from tests.transforms.helpers import (
    EVERY_FIRST,
    EVERY_SECOND,
    assert_close,
    each_field,
    each_order,
    each_sparse_kind,
    each_traceable_kind,
    inputs,
    leaves,
    loss,
    ours,
    reference,
)


@each_method
@each_own_kind
@each_order
@each_field
def test_every_mode(kind, method, order, dtype):
    solve, tensors = ours(kind, order, method=method), leaves(inputs(dtype))
    assert gradcheck(solve, tensors, fast_mode=True, **EVERY_FIRST)
    assert gradgradcheck(solve, tensors, fast_mode=True, **EVERY_SECOND)


@each_own_kind
def test_every_entry_of_a_broadcast_batch(kind):
    A0, A1, b = inputs(n=2, k=1, batch=(2,))
    solve, tensors = ours(kind, 1), leaves([A0, A1[0], b[:, :1]])
    assert gradcheck(solve, tensors, **EVERY_FIRST)
    assert gradgradcheck(solve, tensors, **EVERY_SECOND)


@each_method
@each_sparse_kind
@each_order
def test_sparse_tensors_in_reverse_mode(kind, method, order):
    solve, tensors = ours(kind, order, method=method), leaves(inputs())
    assert gradcheck(solve, tensors, fast_mode=True)
    assert gradgradcheck(solve, tensors, fast_mode=True)


@each_sparse_kind
def test_a_constant_sparse_tensor_in_every_mode(kind):
    A, _, b = inputs()
    solve, tensors = functools.partial(ttcg.solve, kind(A), rtol=1e-13), leaves([b[0]])
    assert gradcheck(solve, tensors, **EVERY_FIRST)
    assert gradgradcheck(solve, tensors, **EVERY_SECOND)


@each_sparse_kind
@each_field
def test_the_gradient_of_a_sparse_tensor_is_sparse_on_its_pattern(kind, dtype):
    dense, b = laplacian(6, dtype=dtype).requires_grad_(), torch.randn(6, 1, dtype=dtype)
    sparse = kind(dense.detach()).requires_grad_()
    loss(ttcg.solve(sparse, b)).backward()
    loss(torch.linalg.solve(dense, b)).backward()
    assert (sparse.grad.layout, sparse.grad._nnz()) == (sparse.layout, 16)
    assert_close(sparse.grad.to_dense(), dense.grad * (dense != 0))


@each_traceable_kind
@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_vectorised_hessians(kind, strategy):
    def hessian(solve):
        return torch.autograd.functional.hessian(
            lambda *args: loss(solve(*args)),
            tensors,
            vectorize=True,
            outer_jacobian_strategy=strategy,
        )

    tensors = inputs()
    assert_close(hessian(ours(kind, 2)), hessian(reference(2)))


@each_own_kind
def test_a_vectorised_hessian_can_be_differentiated(kind):
    def third(solve):
        blocks = torch.autograd.functional.hessian(
            lambda *args: loss(solve(*args)), tensors, vectorize=True, create_graph=True
        )
        return torch.autograd.grad(sum(h.sin().sum() for row in blocks for h in row), tensors)

    tensors = tuple(leaves(inputs(n=2, k=1)))
    assert_close(third(ours(kind, 1)), third(reference(1)))
