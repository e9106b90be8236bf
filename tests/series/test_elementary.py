"""Elementwise functions against mpmath, and what happens at kinks and poles."""

import math

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import linalg, special
from torch.nn import functional as F

from tests.series.helpers import assert_series, by_mpmath, exact, series
from torch_ttcg import Taylor

NAMES = "exp expm1 log log1p log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh acosh"
HOLOMORPHIC = {name: (getattr(torch, name), getattr(mpmath, name)) for name in NAMES.split()} | {
    "exp2": (torch.exp2, lambda x: 2**x),
    "log2": (torch.log2, lambda x: mpmath.log(x, 2)),
    "rsqrt": (torch.rsqrt, lambda x: 1 / mpmath.sqrt(x)),
    "sigmoid": (torch.sigmoid, mpmath.sigmoid),
    "power": (lambda x: x**-1.25,) * 2,
    "quotient": (lambda x: (x - 3) / (x * x + 1),) * 2,
}
REAL = HOLOMORPHIC | {
    "erf": (torch.erf, mpmath.erf),
    "erfc": (torch.erfc, mpmath.erfc),
    "ndtr": (special.ndtr, mpmath.ncdf),
    "logit": (torch.logit, lambda x: mpmath.log(x / (1 - x))),
    "softplus": (F.softplus, lambda x: mpmath.log1p(mpmath.exp(x))),
    "lgamma": (torch.lgamma, lambda x: mpmath.log(abs(mpmath.gamma(x)))),
    "digamma": (torch.digamma, mpmath.digamma),
    "sinc": (torch.sinc, mpmath.sincpi),
    "gelu": (F.gelu, lambda x: x * mpmath.ncdf(x)),
    "silu": (F.silu, lambda x: x * mpmath.sigmoid(x)),
}


def starting_at(x0, order=6):
    X = series(order=order, dtype=torch.complex128 if isinstance(x0, complex) else torch.float64)
    X.coeffs[0] = x0
    return X


def assert_relative(actual, expected, tolerance=1e-12):
    expected = torch.tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual.coeffs, expected, rtol=tolerance, atol=0)


POINTS = [(name, 1.5 if name == "acosh" else 0.4) for name in REAL]
POINTS += [("lgamma", -2.3), ("sinc", -1e-3), ("sinc", -2.6)]
POINTS += [(name, x0) for name in HOLOMORPHIC for x0 in (0.4 + 0.7j, -1.3 - 1.6j)]


@pytest.mark.parametrize(("name", "x0"), POINTS)
def test_against_mpmath(name, x0):
    ours, theirs = REAL[name]
    X = starting_at(x0)
    assert_relative(ours(X), by_mpmath(theirs, X))


@pytest.mark.parametrize(("name", "x0"), [(name, x0) for name, x0 in POINTS if x0.real > 0])
def test_first_and_second_gradients(name, x0):
    def function(coeffs):
        return REAL[name][0](Taylor(coeffs)).coeffs

    coeffs = starting_at(x0, order=3).coeffs.requires_grad_()
    assert torch.autograd.gradcheck(function, coeffs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, coeffs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize(
    ("name", "x0"),
    [("tanh", 20.0), ("sigmoid", 40.0), ("expm1", -40.0), ("gelu", -10.0), ("asin", 1 - 1e-9)],
)
def test_tails_keep_their_relative_accuracy(name, x0):
    X = exact(x0, 1e-9 if name == "asin" else 1.0)
    assert_relative(REAL[name][0](X), by_mpmath(REAL[name][1], X), 1e-11)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize(
    "function",
    [
        torch.log,
        torch.sqrt,
        torch.asinh,
        lambda x: x.atan2(x.flip(0)),
        lambda x: x.norm(),
        lambda x: (x / (x.flip(0) * (1 + 2j))).abs(),
    ],
)
def test_single_precision_neither_overflows_nor_underflows(function, scale):
    X = exact([2.0, 3.0], [1.0, -1.0]) * scale
    actual, expected = function(X.float()).coeffs.double(), function(X).coeffs
    assert (actual - expected)[1:].abs().max() < 1e-5 * expected[1:].abs().max()


def test_a_slope_that_underflows_is_zero():
    assert_series(exact(1e30, 1.0).float().atan(), exact(math.pi / 2).float(), 1e-7)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_once(dtype):
    X = (series(20) * 0.3 + 2).to(dtype)
    for function in torch.tanh, torch.log, torch.square, torch.reciprocal:
        assert torch.equal(function(X).coeffs, function(X.float()).coeffs.to(dtype))


coefficients = st.lists(st.floats(-1, 1), min_size=1, max_size=9)


@given(coefficients)
def test_identities(values):
    X = exact(*values, order=len(values) - 1)
    one = X**0
    assert_series(X.sin() ** 2 + X.cos() ** 2, one)
    assert_series(X.exp().log(), X, 1e-10)
    assert_series((X + 3).sqrt() ** 2, X + 3)
    assert_series(X.tanh(), X.sinh() / X.cosh(), 1e-10)
    assert_series(X.relu() + (-X).relu(), X.abs())


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t: t.abs(), [0, 1, 0, 0]),
        (lambda t: (t**3 - t**2).abs(), [0, 0, 1, -1]),
        (lambda t: (-t).relu(), [0, 0, 0, 0]),
        (lambda t: (t * t).relu(), [0, 0, 1, 0]),
        (lambda t: torch.maximum(t - t * t, t), [0, 1, 0, 0]),
        (lambda t: (1 - t).clamp(max=1), [1, -1, 0, 0]),
        (lambda t: (1 - t).floor(), [0, 0, 0, 0]),
        (lambda t: (0.5 + t).round(), [1, 0, 0, 0]),
        (lambda t: (2 - t) % 2, [2, -1, 0, 0]),
        (lambda t: torch.stack([t, t + t**3, -t]).max(), [0, 1, 0, 1]),
        (lambda t: torch.stack([t, t * t, -t]).sort().values[1], [0, 0, 1, 0]),
        (lambda t: F.max_pool1d(torch.stack([-t, t])[None], 2)[0, 0], [0, 1, 0, 0]),
        (lambda t: torch.stack([3 * t**3, -4 * t**3]).norm(), [0, 0, 0, 5]),
        (lambda t: torch.hypot(t, t * t), [0, 1, 0, 0.5]),
        (lambda t: (t * (3 + 4j)).abs(), [0, 5, 0, 0]),
        (lambda t: linalg.vector_norm(torch.stack([t, 0 * t]), 2.5), [0, 1, 0, 0]),
        (lambda t: (t ** torch.arange(100)).sum(), [1, 1, 1, 1]),
        (lambda t: torch.xlogy(torch.tensor(0.0), t), [0, 0, 0, 0]),
        (lambda t: (t - 2) ** (0 * t + 2), [4, -4, 1, 0]),
        (lambda t: (torch.tensor([0.0, 1.0]) ** (t + 2)).sum() + 0 ** (t + 1), [1, 0, 0, 0]),
        (lambda t: t.sqrt().clamp(min=1), [1, 0, 0, 0]),
        (lambda t: torch.stack([t, 1 + t, t]).prod(), [0, 0, 1, 1]),
    ],
)
def test_kinks_and_zeros_expand_towards_positive_t(function, expected):
    assert_series(function(exact(0.0, 1.0, order=3)), expected)


def test_a_point_is_at_distance_zero_from_itself():
    coeffs = series(3, 2).coeffs.requires_grad_()
    distances = torch.cdist(Taylor(coeffs), Taylor(coeffs))
    assert not distances.diagonal().coeffs.any()
    assert torch.autograd.grad(distances.coeffs.sum(), coeffs)[0].isfinite().all()


@pytest.mark.parametrize(
    "function",
    [
        torch.log,
        torch.sqrt,
        torch.reciprocal,
        lambda t: t**-2,
        lambda t: t ** torch.tensor(0.5),
        lambda t: t ** torch.tensor(-1),
        lambda t: t / t,
        lambda t: (t + 1).asin(),
        lambda t: t.atan2(t),
        lambda t: t.xlogy(t),
        lambda t: (t - 2) ** (t + 2),
        lambda t: t**t,
        lambda t: t.sqrt().clamp(min=0),
        lambda t: torch.maximum(t.sqrt(), t),
        lambda t: torch.minimum(t, t.sqrt()),
        lambda t: torch.stack([t, t.sqrt()]).max(0).values,
    ],
)
def test_poles_keep_torchs_value_and_give_no_finite_derivative(function):
    t = exact(0.0, 1.0)
    result = function(t).coeffs
    torch.testing.assert_close(result[0], function(t(0)), equal_nan=True)
    assert not result[1:].isfinite().any()


@pytest.mark.parametrize(
    "decide",
    [lambda x: x > 0, lambda x: x.sign(), torch.floor, torch.argmax, torch.sort, torch.median],
)
def test_a_branch_point_decides_nothing(decide):
    roots = exact([[0.0, 0.0]], [[1.0, 2.0]]).sqrt()
    for function in decide, torch.vmap(decide):
        with pytest.raises(ValueError, match="branch point"):
            function(roots)
    assert (roots < 1).all()


@pytest.mark.parametrize(("p", "phase"), [(2, 1), (2, 1j), (3, 1)])
def test_the_gradient_of_a_norm_at_zero_is_its_limit(p, phase):
    def gradient(start):
        a = torch.tensor(start, dtype=torch.float64, requires_grad=True)
        X = (exact(0.0, 1.0, order=2) + a) * exact([1.0, -2.0], [3.0, 1.0], order=2) * phase
        return torch.autograd.grad(linalg.vector_norm(X, p).coeffs[:2].sum(), a)

    torch.testing.assert_close(gradient(0.0), gradient(1e-6), rtol=1e-5, atol=0)


def test_nan_is_not_hidden():
    X = exact([1.0, math.nan, 2.0], [1.0, 1.0, 1.0])
    for Y in (
        X.relu(),
        X.abs(),
        X.clamp(0, 1),
        X.max(),
        X.amin(),
        X.median(),
        X.norm(),
        X.logsumexp(0),
    ):
        assert Y.isnan().any()


def test_minus_infinity_masks_a_softmax():
    X = series(2, 3)
    masked = X + torch.tensor([[0, -math.inf, 0], [-math.inf] * 3])
    assert_series(masked.softmax(1)[0, ::2], X[0, ::2].softmax(0))
    assert_series(masked.logsumexp(1)[1], exact(-math.inf))
