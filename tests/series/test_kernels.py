"""The compiled recurrences: their values on every path, their ops, and their derivatives."""

import itertools

import pytest
import torch
from torch import func

from tests.series.helpers import assert_series, series
from tests.series.recurrences import calls, convolved, operands
from tests.systems import threads
from torch_ttcg import Taylor
from torch_ttcg._ops import series as ops
from torch_ttcg._taylor import kernels

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


@pytest.fixture
def two_threads():
    with threads(2):
        yield


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [0, 1, 37, 20_001])
def test_product_and_quotient(dtype, size):
    a, b = operands(size, dtype)
    torch.testing.assert_close(ops.product(a, b), convolved(a, b))
    torch.testing.assert_close(convolved(ops.quotient(a, b), b), a)


@pytest.mark.parametrize("dtype", DTYPES)
def test_vector_registers_agree_with_single_elements(dtype):
    a, b = operands(19, dtype)
    singly = zip(*(calls(a[:, i], b[:, i]) for i in range(19)), strict=True)
    for (op, args), elements in zip(calls(a, b), singly, strict=True):
        torch.testing.assert_close(op(*args), torch.stack([op(*xs) for _, xs in elements], -1))


def test_lazy_conjugates_and_strides():
    a, b = operands(20, torch.complex128)
    a, b = a.conj()[:, ::2], b[:, :1].expand(5, 10)
    torch.testing.assert_close(ops.product(a, b), convolved(a, b))
    torch.testing.assert_close(ops.product(a.imag, b.imag), convolved(a.imag, b.imag))


@pytest.mark.parametrize(("op", "args"), calls(*operands(3, torch.float64)))
def test_opcheck(op, args):
    torch.library.opcheck(op, args)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a: ops.product(a, a[1:]), ValueError, "shape"),
        (lambda a: ops.product(a, a.double()), TypeError, "dtype"),
        (lambda a: ops.product(a.long(), a.long()), TypeError, "floating"),
        (lambda a: ops.leading(a[:0]), ValueError, "order axis"),
        (lambda a: ops.sine(a, a[0], a[0, 1:], 1.0), ValueError, "shape"),
    ],
)
def test_bad_operands(call, error, message):
    with pytest.raises(error, match=message):
        call(torch.ones(3, 4))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("function", [kernels.product, kernels.quotient])
def test_gradcheck(function, dtype):
    inputs = [x.requires_grad_() for x in operands(2, dtype)]
    options = {"check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(
        function, inputs, check_forward_ad=True, check_batched_forward_grad=True, **options
    )
    assert torch.autograd.gradgradcheck(function, inputs, check_fwd_over_rev=True, **options)


def formula(x):
    return (x.tanh() * x.exp() / (2 + x.sin())).sqrt().log()


@pytest.mark.parametrize("modes", list(itertools.product([func.jacfwd, func.jacrev], repeat=3)))
def test_every_nesting_of_modes(modes):
    """Moving the constant term of x0 + t differentiates the series."""

    def derivative(x0):
        return formula(Taylor([x0, 1.0], 2)).derivatives()

    for mode in modes:
        derivative = mode(derivative)
    x0 = torch.tensor(0.7, dtype=torch.float64)
    torch.testing.assert_close(derivative(x0), formula(Taylor([x0, 1.0], 5)).derivatives()[3:])


def test_vmap_with_one_operand_unmapped():
    X, Y = series(3, 2), series(3)
    assert_series(torch.vmap(lambda x: Y / x * Y, 1, 1)(X), Y[:, None] / X * Y[:, None])
