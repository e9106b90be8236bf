"""A solve in plain tensor code, which torch differentiates itself, and a problem to compare on."""

import functools

import pytest
import torch
from torch import func

import torch_ttcg as ttcg
from tests.systems import KINDS, as_matrix_free, spd

assert_close = functools.partial(torch.testing.assert_close, rtol=1e-8, atol=1e-9)

each_field = pytest.mark.parametrize(
    "dtype", [torch.float64, torch.complex128], ids=["real", "complex"]
)
each_order = pytest.mark.parametrize("order", [0, 2], ids=["solve", "taylor_solve"])

# The options of gradcheck and gradgradcheck that switch every mode on.
EVERY_FIRST = dict.fromkeys(
    ["check_forward_ad", "check_batched_grad", "check_batched_forward_grad"], True
)
EVERY_SECOND = dict.fromkeys(["check_fwd_over_rev", "check_batched_grad"], True)


def eliminate(A, b):
    """Gauss-Jordan elimination. `torch.linalg.solve` is wrong under nested `jvp`."""
    n = A.shape[-1]
    table, identity = torch.cat([A, b], -1), torch.eye(n, dtype=A.dtype)
    for i in range(n):
        row = table[..., i : i + 1, :] / table[..., i : i + 1, i : i + 1]
        table = table - (table[..., i : i + 1] - identity[:, i : i + 1]) * row
    return table[..., n:]


def inputs(dtype=torch.float64, n=3, k=2, batch=()):
    """A0, an A1 that is not symmetric, and two coefficients of b."""
    A1, b = torch.randn(*batch, n, n, dtype=dtype), torch.randn(2, *batch, n, k, dtype=dtype)
    return spd(n, dtype, batch), A1, b


def reference(order):
    def solve(A0, A1, b):
        x = [eliminate(A0, b[0])]
        for k in range(1, order + 1):
            x.append(eliminate(A0, (b[1] if k == 1 else 0) - A1 @ x[-1]))
        return torch.stack(x)

    return solve


def ours(kind, order, **options):
    """The same function of `inputs`, through `solve` at order 0 and `taylor_solve` above it."""
    options = {"rtol": 1e-13} | options

    def solve(A0, A1, b):
        if not order:
            return ttcg.solve(kind(A0), b[0], **options)[None]
        return ttcg.taylor_solve([kind(A0), kind(A1)], ttcg.Taylor(b), order, **options).coeffs

    return solve


def full_csr(matrix):
    """`as_csr` with no shape that depends on data, which a graph could not hold."""
    n = matrix.shape[-1]
    return ttcg.CSR(torch.arange(n + 1) * n, torch.arange(n).repeat(n), matrix.flatten(-2))


STORED = {"dense": lambda matrix: matrix, "csr": full_csr}
each_stored_kind = pytest.mark.parametrize("kind", STORED.values(), ids=STORED)
TRACEABLE = STORED | {"matrix_free": as_matrix_free}
each_traceable_kind = pytest.mark.parametrize("kind", TRACEABLE.values(), ids=TRACEABLE)
SPARSE = ["torch_coo", "torch_csr"]
each_sparse_kind = pytest.mark.parametrize("kind", [KINDS[name] for name in SPARSE], ids=SPARSE)


def loss(x):
    """Real, and with no derivative that vanishes."""
    weights = torch.linspace(0.5, 1.5, x.shape[-2], dtype=torch.float64)[:, None]
    return torch.real((weights * x).sin().sum() + (x * x.conj()).sum())


def leaves(tensors):
    return [tensor.detach().clone().requires_grad_() for tensor in tensors]


def value_and_gradients(function, tensors):
    tensors = leaves(tensors)
    x = function(*tensors)
    return x, torch.autograd.grad(loss(x), tensors, materialize_grads=True)


def tangents(tensors):
    return tuple(torch.randn_like(tensor) for tensor in tensors)


ALL = (0, 1, 2)


def scalar(solve):
    return lambda *args: loss(solve(*args))


def stacked(x):
    return torch.stack([x, 2 * x])


TRANSFORMS = {
    "grad": lambda f, xs: func.grad(scalar(f), ALL)(*xs),
    "vjp": lambda f, xs: func.vjp(f, *xs)[1](f(*xs).sin()),
    "jvp": lambda f, xs: func.jvp(f, xs, tuple(x.sin() for x in xs)),
    "vmap": lambda f, xs: func.vmap(f)(*map(stacked, xs)),
    "vmap_of_grad": lambda f, xs: func.vmap(func.grad(scalar(f), ALL))(*map(stacked, xs)),
    "grad_of_vmap": lambda f, xs: func.grad(scalar(func.vmap(f)), ALL)(*map(stacked, xs)),
    "jvp_of_vmap": lambda f, xs: func.jvp(
        func.vmap(f), tuple(map(stacked, xs)), tuple(stacked(x).sin() for x in xs)
    ),
}
REAL_TRANSFORMS = {
    "jacrev": lambda f, xs: func.jacrev(f, ALL)(*xs),
    "jacfwd": lambda f, xs: func.jacfwd(f, ALL)(*xs),
    "hessian": lambda f, xs: func.hessian(scalar(f), ALL)(*xs),
    "jacrev_of_jacrev": lambda f, xs: func.jacrev(func.jacrev(f), ALL)(*xs),
    "jacrev_of_jacfwd": lambda f, xs: func.jacrev(func.jacfwd(f), ALL)(*xs),
    "jacfwd_of_jacfwd": lambda f, xs: func.jacfwd(func.jacfwd(f), ALL)(*xs),
}
