"""Padé approximants, regular and degenerate."""

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.series.helpers import exact, series
from torch_ttcg import Taylor

POINTS = torch.linspace(-0.4, 3, 12, dtype=torch.float64)


@pytest.mark.parametrize(("m", "n"), [(3, 3), (1, 4), (0, 3), (5, 1)])
def test_against_mpmath(m, n):
    X = series(2, dtype=torch.complex128)
    pade = X.pade(m, n)
    for i in range(2):
        p, q = mpmath.pade([mpmath.mpc(c) for c in X.coeffs[:, i].tolist()], m, n)
        assert pade.numerator[i].coeffs.tolist() == pytest.approx(
            [complex(c) for c in p], rel=1e-10
        )
        assert pade.denominator[i].coeffs.tolist() == pytest.approx(
            [complex(c) for c in q], rel=1e-10
        )


def rationals(t):
    entries = [0 * t, 0 * t + 2, t**3, 1 / (1 + t), t * t / (1 + t * t), (1 - t) / (3 + t) ** 3]
    return torch.stack(entries, -1)


@pytest.mark.parametrize("radius", [1, 1e-8, 1e8])
@pytest.mark.parametrize(("m", "n"), [(3, 3), (4, 4), (3, 6), (7, 3)])
def test_entries_that_are_zero_or_of_lower_degree(m, n, radius):
    pade = rationals(exact(0.0, 1 / radius, order=10)).pade(m, n)
    torch.testing.assert_close(pade(POINTS * radius), rationals(POINTS), rtol=1e-9, atol=1e-12)


@given(
    st.lists(st.integers(-3, 3), min_size=1, max_size=4), st.lists(st.integers(1, 9), max_size=3)
)
def test_rational_functions_are_recovered(numerator, poles):
    def rational(t):
        value = sum(c * t**k for k, c in enumerate(numerator))
        for pole in poles:
            value = value / (t + pole)
        return value

    pade = rational(exact(0.0, 1.0, order=8)).pade(4, 4)
    torch.testing.assert_close(pade(POINTS), rational(POINTS), rtol=1e-7, atol=1e-9)


def test_blocks_of_the_table():
    t = exact(0.0, 1.0)
    torch.testing.assert_close(t.cos().pade(1, 1)(POINTS), torch.ones_like(POINTS))
    torch.testing.assert_close(t.cos().pade(3, 3)(POINTS), t.cos().pade(2, 2)(POINTS))
    assert not (t**3).pade(1, 4)(POINTS).any()
    torch.testing.assert_close(t.exp().pade(6, 0)(POINTS), t.exp()(POINTS))


def test_gradcheck_and_vmap():
    X = series(3, order=4)
    torch.testing.assert_close(torch.vmap(lambda x: x.pade(2, 2))(X)(0.1), X.pade(2, 2)(0.1))
    coeffs = X.coeffs.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda c: Taylor(c).pade(2, 2)(0.1), coeffs, check_forward_ad=True
    )


@pytest.mark.parametrize(
    ("family", "m", "n", "expected"),
    [
        (lambda a, t: 1 + a * t, 1, 1, lambda t: t),
        (lambda a, t: (a * t).exp(), 3, 3, lambda t: t),
        (lambda a, t: a * t.exp(), 3, 3, lambda t: exact(0.0, 1.0).exp()(t)),
        (lambda a, t: (1 + a * t**5) / (1 + t), 3, 3, lambda t: t**5 / (1 + t)),
        (lambda a, t: (1 + a) * t.cos(), 3, 3, lambda t: (12 - 5 * t * t) / (12 + t * t)),
    ],
)
def test_derivatives_where_the_degrees_drop(family, m, n, expected):
    def value(a):
        return family(a, exact(0.0, 1.0)).pade(m, n)(POINTS)

    for transform in torch.func.jacrev, torch.func.jacfwd:
        torch.testing.assert_close(transform(value)(POINTS.new_zeros(())), expected(POINTS))


def test_bad_degrees():
    with pytest.raises(ValueError, match="needs order 7"):
        series().pade(3, 4)
    with pytest.raises(ValueError, match="n must"):
        series().pade(3, -1)
