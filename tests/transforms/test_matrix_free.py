"""Derivatives through the user's own matvec: right, or a clear error."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torch_ttcg as ttcg
from tests.systems import spd
from tests.transforms.helpers import (
    assert_close,
    each_field,
    eliminate,
    inputs,
    leaves,
    loss,
    ours,
    reference,
    value_and_gradients,
)


def numpy_product(v, a):
    return torch.from_numpy(a.detach().numpy() @ v.detach().numpy())


OPAQUE = {
    "detached": numpy_product,
    "raising": lambda v, a: torch.from_numpy(a.numpy() @ v.numpy()),
    "in_part": lambda v, a: (a @ v + numpy_product(v, a)) / 2,
}
each_opaque = pytest.mark.parametrize("matvec", OPAQUE.values(), ids=OPAQUE)


def operator(matvec, **options):
    return lambda matrix: ttcg.MatrixFree(matvec, matrix.shape, (matrix,), **options)


def by_dual_tensors(function, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(x, x.sin()))).tangent


MODES = {
    "backward": lambda f, x: value_and_gradients(f, [x]),
    "forward_ad": by_dual_tensors,
    "grad": lambda f, x: func.grad(lambda x: loss(f(x)))(x),
    "jvp": lambda f, x: func.jvp(f, (x,), (x.sin(),)),
}
each_mode = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)


@each_opaque
@each_mode
@each_field
def test_a_numpy_matvec_has_derivatives_for_b(matvec, mode, dtype):
    A, _, (b, _) = inputs(dtype)
    found = mode(lambda b: ttcg.solve(operator(matvec)(A), b), b)
    assert_close(found, mode(lambda b: eliminate(A, b), b))


@each_opaque
def test_a_higher_coefficient_in_numpy_must_be_symmetric(matvec):
    A0, A1, b = inputs()

    def gradient(solve, A1):
        return value_and_gradients(lambda b: solve(A0, A1, b), [b])

    solve = ours(operator(matvec), 2)
    assert_close(gradient(solve, A1 + A1.T), gradient(reference(2), A1 + A1.T))
    with pytest.raises(ValueError, match="transpose of a matvec that is not symmetric"):
        gradient(solve, A1)


@each_mode
@pytest.mark.parametrize("value", [0.0, 1e-6, 1.0], ids=str)
def test_a_param_outside_autograd_is_refused(mode, value):
    A, _, (b, _) = inputs()

    def solve(shift):
        operator = ttcg.MatrixFree(lambda v, s: A @ v + s.detach()[:, 0] * v, (3, 3), (shift,))
        return ttcg.solve(operator, b)

    with pytest.raises(ValueError, match="params outside autograd"):
        mode(solve, torch.full((3, 1), value, dtype=torch.float64))


def test_a_param_that_numpy_reads_is_refused():
    A, _, (b, _) = inputs()
    with pytest.raises(ValueError, match="params outside autograd"):
        value_and_gradients(lambda A: ttcg.solve(operator(numpy_product)(A), b), [A])


@pytest.mark.parametrize("use", [lambda s: 1, lambda s: 1 + (s > 0)], ids=["unused", "compared"])
def test_a_param_whose_derivative_is_zero_gets_it(use):
    b, switch = leaves([torch.ones(3), torch.tensor([-1.0, 0.0, 1.0])])
    ttcg.solve(ttcg.MatrixFree(lambda v, s: use(s) * v, (3, 3), (switch,)), b).sum().backward()
    assert switch.grad.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    "mode", [*MODES.values(), lambda f, x: func.vmap(f)(x[None])], ids=[*MODES, "vmap"]
)
@pytest.mark.parametrize("with_numpy", [False, True], ids=["torch", "numpy"])
def test_a_captured_tensor_is_refused(mode, with_numpy):
    A, _, (b, _) = inputs()

    def solve(captured):
        def matvec(v):
            return (numpy_product(v, A) if with_numpy else 0) + captured @ v

        return ttcg.solve(ttcg.MatrixFree(matvec, (3, 3)), b)

    with pytest.raises(ValueError, match=r"captured a tensor.*params"):
        mode(solve, A.clone())


def test_a_captured_tensor_is_a_constant_where_nothing_is_recorded():
    A, b = spd(3).requires_grad_(), torch.ones(3, dtype=torch.float64)
    with torch.no_grad():
        assert_close(ttcg.solve(ttcg.MatrixFree(lambda v: A @ v, (3, 3)), b), A.inverse() @ b)


class OldStyleProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx, v, a):
        ctx.save_for_backward(v, a)
        return a @ v

    @staticmethod
    def backward(ctx, y):
        v, a = ctx.saved_tensors
        return a.T @ y, torch.outer(y, v)


def in_chunks(v, a):
    return torch.cat(
        [checkpoint(torch.matmul, rows, v, use_reentrant=False) for rows in a.split(2)]
    )


@pytest.mark.parametrize(
    "kind",
    [operator(OldStyleProduct.apply), operator(in_chunks), operator(in_chunks, matmat=in_chunks)],
    ids=["function", "checkpointed_matvec", "checkpointed_matmat"],
)
def test_products_that_torch_func_refuses(kind):
    A0, A1, b = inputs()
    for mode in (MODES["backward"], by_dual_tensors):
        found, expected = (
            mode(lambda A0, f=f: f(A0, A0 * A1, b), A0) for f in (ours(kind, 2), reference(2))
        )
        assert_close(found, expected)


@each_mode
def test_a_solve_inside_a_matvec(mode):
    A, _, (b, _) = inputs()
    inverse = operator(lambda v, a: ttcg.solve(a, v, rtol=1e-14))
    assert_close(mode(lambda A: ttcg.solve(inverse(A), b), A), mode(lambda A: A @ b, A))


def test_params_are_pytrees_of_tensors_series_and_other_things():
    A, _, (b, _) = inputs()

    def matvec(v, tree, power):
        return tree["matrix"] @ v + (tree["pair"][0] ** power).exp() * v * tree["pair"][1]

    def free(A, theta):
        params = ({"matrix": A, "pair": [ttcg.Taylor(theta, 3), torch.tensor(2)]}, 2)
        X = ttcg.solve(ttcg.MatrixFree(matvec, (3, 3), params), b, rtol=1e-13)
        return (X.sin() * X).coeffs

    def dense(A, theta):
        X = torch.linalg.solve(A + 2 * torch.diag_embed((ttcg.Taylor(theta, 3) ** 2).exp()), b)
        return (X.sin() * X).coeffs

    tensors = A, torch.rand(2, 3, dtype=torch.float64)
    assert_close(value_and_gradients(free, tensors), value_and_gradients(dense, tensors))
    assert_close(func.jvp(free, tensors, tensors), func.jvp(dense, tensors, tensors))


def test_one_tensor_in_two_params_and_one_made_from_another():
    def free(s):
        operator = ttcg.MatrixFree(lambda v, a, b, c: (a * b + c) * v, (3, 3), (s, s, s.exp()))
        return ttcg.solve(operator, torch.ones(3, dtype=s.dtype)).sum()

    s, hessian = torch.rand(3, dtype=torch.float64), torch.autograd.functional.hessian
    assert_close(hessian(free, s), hessian(lambda s: (1 / (s * s + s.exp())).sum(), s))


@pytest.mark.parametrize("shape", [(3, 3, 3), (3, 3)], ids=["batched", "one sample's"])
def test_vmap_over_the_operator_itself(shape):
    A, b = spd(3, batch=(3,)), torch.randn(3, 3).double()
    operator = ttcg.MatrixFree(lambda v, a: (a @ v[..., None])[..., 0], shape, (A,))
    assert_close(func.vmap(ttcg.solve)(operator, b), torch.linalg.solve(A, b))
    gradient = func.grad(lambda b, operator: ttcg.solve(operator, b).sum())
    assert_close(func.vmap(gradient)(b, operator), A.inverse().sum(1))


def test_an_empty_vmap():
    def solve(a):
        return ttcg.solve(ttcg.MatrixFree(lambda v, a: a @ v, (3, 3), (a,)), torch.ones(3))

    assert func.vmap(solve)(torch.ones(0, 3, 3)).shape == (0, 3)


def test_a_matvec_may_make_leaves_of_its_own():
    A, b, q = spd(3), torch.randn(3).double(), torch.tensor(0.5).double().requires_grad_()

    @torch.enable_grad()
    def hessian_product(v, weight):
        x = b.clone().requires_grad_()
        (g,) = torch.autograd.grad(x @ A @ x / 2 + weight * x.pow(4).sum(), x, create_graph=True)
        return torch.autograd.grad(g, x, v, create_graph=True)[0]

    found = ttcg.solve(ttcg.MatrixFree(hessian_product, (3, 3), (q,)), b).sum()
    expected = torch.linalg.solve(A + torch.diag(12 * q * b**2), b).sum()
    assert_close(torch.autograd.grad(found, q)[0], torch.autograd.grad(expected, q)[0])
    with pytest.raises(ValueError, match="captured"):
        ttcg.solve(ttcg.MatrixFree(lambda v: hessian_product(v, q), (3, 3)), b)


def test_linearize_sees_a_changed_capture():
    b, scale = torch.ones(2).double(), [1.0]
    operator = ttcg.MatrixFree(lambda v: scale[0] * v, (2, 2))
    _, linear = func.linearize(lambda b: ttcg.solve(operator, b), b)
    assert_close(linear(b), b)
    scale[0] = 4.0
    with pytest.raises(RuntimeError, match="has changed"):
        linear(b)
