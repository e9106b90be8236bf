"""Every case gives torch's own values along the curve, and is differentiable and mappable."""

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal
from torch.nn import functional as F

from tests.series.cases import CASES, MASK, WEIGHT
from tests.series.helpers import assert_series, by_interpolation, outputs, series
from torch_ttcg import Taylor

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES.keys())


def on_coefficients(function):
    def run(*coeffs):
        results = outputs(function(*map(Taylor, coeffs)))
        return tuple(y.coeffs for y in results if isinstance(y, Taylor))

    return run


def assert_follows_torch(function, inputs):
    results = outputs(function(*inputs))
    for actual, expected in zip(results, by_interpolation(function, *inputs), strict=True):
        if not isinstance(expected, Taylor):
            assert torch.equal(actual, expected)
            continue
        actual = actual if isinstance(actual, Taylor) else Taylor([actual], expected.order)
        size = max([1, *expected.coeffs.abs().flatten().tolist()])
        torch.testing.assert_close(actual.coeffs, expected.coeffs, rtol=0, atol=2e-11 * size)


@every_case
def test_coefficients_follow_torch(case):
    assert_follows_torch(case.function, case.inputs())


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if len(case.shapes) > 1])
def test_any_argument_may_be_a_plain_tensor(name):
    inputs = CASES[name].inputs()
    for kept in inputs:
        assert_follows_torch(CASES[name].function, [X if X is kept else X(0) for X in inputs])


@every_case
def test_order_zero_is_the_plain_result(case):
    inputs = case.inputs(order=0)
    results = [y(0) if isinstance(y, Taylor) else y for y in outputs(case.function(*inputs))]
    torch.testing.assert_close(results, outputs(case.function(*(X(0) for X in inputs))))


@every_case
def test_gradcheck(case):
    coeffs = [X.coeffs.requires_grad_() for X in case.inputs(order=2)]
    function = on_coefficients(case.function)

    def joined(*coeffs):
        return torch.cat([y.flatten() for y in function(*coeffs)])

    assert torch.autograd.gradcheck(joined, coeffs, check_forward_ad=True, fast_mode=True)


@every_case
def test_vmap(case):
    function = on_coefficients(case.function)
    samples = [[X.coeffs for X in case.inputs(order=2)] for _ in range(2)]
    mapped = torch.vmap(function)(*map(torch.stack, zip(*samples, strict=True)))
    looped = zip(*(function(*sample) for sample in samples), strict=True)
    torch.testing.assert_close(mapped, tuple(map(torch.stack, looped)))


def test_sparse_matrix_times_series():
    dense = MASK * WEIGHT
    sparse = dense.to_sparse_csr()
    for X in series(4), series(4, 2), series(5, 4, 2):
        assert_series(sparse @ X, dense @ X)
    for X in series(3), series(2, 3):
        assert_series(X @ dense.to_sparse_coo(), X @ dense)
    X = series(4, 2, order=2).coeffs.requires_grad_()
    assert torch.autograd.gradcheck(lambda c: torch.sparse.mm(sparse, Taylor(c)).coeffs, X)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda x, y: F.gaussian_nll_loss(x, WEIGHT, y.exp(), full=True),
        lambda x, y: Normal(x, y.exp()).log_prob(WEIGHT),
        lambda x, y: Normal(0.0, 2.0, validate_args=False).log_prob(x * y),
        lambda x, y: MultivariateNormal(x, y.outer(y) + 4 * WEIGHT.diag()).log_prob(WEIGHT),
    ],
)
def test_likelihoods(likelihood):
    assert_follows_torch(likelihood, CASES["fused"].inputs())
