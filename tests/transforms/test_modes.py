"""Meta tensors, autocast, inference mode and checkpoints; what a derivative's solve does."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torch_ttcg as ttcg
from tests.systems import KINDS, each_kind, each_own_kind, spd
from tests.transforms.helpers import (
    assert_close,
    each_order,
    each_traceable_kind,
    inputs,
    leaves,
    ours,
    reference,
    value_and_gradients,
)


@each_traceable_kind
def test_meta_tensors(kind):
    with torch.device("meta"):
        A, b = leaves([torch.empty(5, 3, 3), torch.empty(5, 3, 2)])
        operator = kind(A)
    X, info = ttcg.taylor_solve_ex([operator, operator], [b], 4)
    assert X.coeffs.is_meta
    assert (X.coeffs.shape, info.residual.shape) == ((5, 5, 3, 2), (5, 5, 2))
    X.coeffs.sum().backward()
    assert (A.grad.shape, b.grad.shape) == (A.shape, b.shape)


@each_kind
@pytest.mark.parametrize("half", [(), (0,), (1,), (0, 1)], ids=["neither", "A", "b", "both"])
def test_autocast_promotes_and_never_lowers(kind, half):
    given = [spd(6, torch.float32), torch.randn(6, 2)]
    A, b = leaves([x.bfloat16() if i in half else x for i, x in enumerate(given)])
    with torch.autocast("cpu"):
        x = ttcg.solve(kind(A), b, rtol=1e-6)
        found = torch.autograd.grad(x.square().sum(), (A, b))
    expected = torch.linalg.solve(A.float(), b.float())
    torch.testing.assert_close(x, expected, rtol=1e-4, atol=1e-5)
    for gradient, wanted in zip(
        found, torch.autograd.grad(expected.square().sum(), (A, b)), strict=True
    ):
        rtol = 1e-3 if wanted.dtype == torch.float32 else 1e-2
        torch.testing.assert_close(gradient, wanted, rtol=rtol, atol=1e-5)


@each_kind
@each_order
def test_inference_mode(kind, order):
    with torch.inference_mode():
        tensors = inputs()
        assert_close(ours(kind, order)(*tensors), reference(order)(*tensors))
    assert_close(ours(kind, order)(*tensors), reference(order)(*tensors))


@each_kind
@pytest.mark.parametrize("reentrant", [False, True], ids=["hooks", "reentrant"])
def test_checkpoint(kind, reentrant):
    given = inputs()
    tensors = leaves(given)
    x = checkpoint(ours(kind, 2), *tensors, use_reentrant=reentrant)
    x.sum().backward()
    expected = torch.func.grad(lambda *args: reference(2)(*args).sum(), (0, 1, 2))(*given)
    assert_close([tensor.grad for tensor in tensors], expected)


@each_own_kind
def test_a_derivative_that_fails_names_its_pass(kind):
    A = torch.diag(torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64))
    easy, hard = A[0], A.diagonal()

    def solve(b):
        return ttcg.solve_ex(kind(A), b, maxiter=1, preconditioner=None)[0]

    with pytest.raises(ttcg.ConvergenceError, match=r"adjoint solve.*maxiter"):
        torch.func.vjp(solve, easy)[1](hard)
    with pytest.raises(ttcg.ConvergenceError, match=r"tangent solve.*maxiter"):
        torch.func.jvp(solve, (easy,), (hard,))


@each_own_kind
def test_a_cotangent_without_memory(kind):
    """That of `sgn` is a tensor of zeros whose address is null."""
    b = torch.ones(3, 1, dtype=torch.float64, requires_grad=True)
    ttcg.solve(kind(spd(3)), b).sgn().sum().backward()
    assert b.grad.tolist() == [[0.0]] * 3


@pytest.mark.parametrize("name", ["dense", "csr"])
def test_only_the_gradients_that_are_needed_are_formed(name, solves):
    A0, A1, b = inputs()

    def outer_products(*tensors):
        x = ours(KINDS[name], 2)(*tensors)
        with torch.profiler.profile() as profile:
            x.sum().backward()
        return sum(e.name in ("aten::mm", "torch_ttcg::csr_outer") for e in profile.events())

    assert outer_products(A0, A1, *leaves([b])) == 0
    assert outer_products(A0, *leaves([A1]), b) == 1
    assert outer_products(*leaves([A0, A1]), b) == 2
    assert [stage for stage, _ in solves] == ["solve", "adjoint"] * 3


@each_kind
def test_what_is_saved_does_not_grow_with_the_iterations(kind):
    def run(rtol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            info = ttcg.solve_ex(A, b, rtol=rtol, preconditioner=None)[1]
        return int(info.iterations), sizes

    matrix, b = leaves([spd(40, condition=1e3), torch.randn(40, dtype=torch.float64)])
    A = kind(matrix)
    (few, small), (many, large) = run(0.5), run(1e-10)
    assert 2 * few < many
    assert small == large != []


@each_own_kind
def test_inputs_changed_before_backward_are_noticed(kind):
    A, b = kind(spd(3)), torch.ones(3, dtype=torch.float64, requires_grad=True)
    x = ttcg.solve(A, b)
    torch.utils._pytree.tree_leaves(A)[0].mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()


@each_own_kind
@pytest.mark.parametrize("shape", [{"n": 0}, {"k": 0}, {"batch": (0,)}], ids=["n", "k", "batch"])
def test_derivatives_of_nothing(kind, shape):
    tensors = inputs(**shape)
    x, gradients = value_and_gradients(ours(kind, 2), tensors)
    assert x.shape == (3, *tensors[2].shape[1:])
    assert_close(gradients, [torch.zeros_like(tensor) for tensor in tensors])
    assert torch.func.jvp(ours(kind, 2), tensors, tensors)[1].shape == x.shape
