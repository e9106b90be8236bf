"""Determinants and the exponential."""

import math

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import linalg

from tests.linalg.helpers import DOUBLES, ORDER, assert_series, by_mpmath, diag, random, times
from torch_ttcg._taylor import Taylor


def exact_det(A):
    return by_mpmath(lambda a: mpmath.mpf(1) * mpmath.det(a), A)[:, 0, 0]


def with_singular_values(values, dtype=torch.float64, order=ORDER):
    A = random(len(values), len(values), dtype=dtype, order=order)
    U, _, Vh = linalg.svd(A[0])
    A[0] = U * torch.tensor(values, dtype=dtype) @ Vh
    return A


@DOUBLES
@pytest.mark.parametrize("n", [1, 2, 5, 10])
def test_det(dtype, n):
    A = random(n, n, dtype=dtype)
    assert_series(linalg.det(Taylor(A)), exact_det(A), 1e-13)


@given(
    regular=st.integers(1, 7),
    small=st.lists(st.sampled_from([0, 1e-12, 1e-6, 1e-2]), min_size=1, max_size=3),
)
def test_det_loses_nothing_at_or_near_a_singular_constant_term(regular, small):
    A = with_singular_values([1] * regular + small, order=4)
    torch.testing.assert_close(linalg.det(Taylor(A)).coeffs, exact_det(A), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("nullity", [3, 9, 10])
def test_det_of_a_large_null_space_in_a_mixed_batch(nullity):
    M = random(2, 10, 10, order=0)[0]
    D = torch.zeros(12, 2, 10, dtype=torch.float64)
    D[0], D[1] = 1, 1
    D[0, 0, :nullity] = 0
    # t^nullity (1 + t)^(10 - nullity), and (1 + t)^10.
    binomials = [
        [math.comb(10 - zeros, k - zeros) if k >= zeros else 0 for zeros in (nullity, 0)]
        for k in range(12)
    ]
    actual = linalg.det(Taylor(M @ diag(D, M) @ linalg.inv(M))).coeffs
    torch.testing.assert_close(actual, torch.tensor(binomials).double(), rtol=0, atol=1e-10)


def test_det_ignores_the_units_of_rows_and_columns():
    A, units = random(4, 4), torch.tensor([1e-12, 1e3, 1, 1e9], dtype=torch.float64)
    assert_series(linalg.det(Taylor(units[:, None] * A * units.flip(0))), exact_det(A))


def test_det_of_a_hilbert_matrix_is_as_accurate_as_its_condition_allows():
    A = Taylor([1 / (torch.arange(1.0, 7).double()[:, None] + torch.arange(6)), 1.0], 1).coeffs
    assert_series(linalg.det(Taylor(A)), exact_det(A), 1e-9)


@DOUBLES
def test_slogdet_and_logdet(dtype):
    A = random(4, 4, dtype=dtype)
    sign, logarithm = linalg.slogdet(Taylor(A))
    assert_series(sign, by_mpmath(lambda a: mpmath.sign(mpmath.det(a)), A)[:, 0, 0])
    assert_series(logarithm, by_mpmath(lambda a: mpmath.log(abs(mpmath.det(a))), A)[:, 0, 0].real)
    square = times(A, A)
    expected = by_mpmath(lambda a: mpmath.log(mpmath.det(a)), square)[:, 0, 0]
    assert_series(torch.logdet(Taylor(square)), expected)


def test_logdet_of_a_negative_determinant_is_nan():
    assert torch.logdet(Taylor([-torch.eye(3), 1.0])).coeffs.isnan().all()


@DOUBLES
@pytest.mark.parametrize("size", [0, 1e-3, 1, 10])
def test_matrix_exp(dtype, size):
    A = random(2, 2, dtype=dtype)
    A[0] *= size
    assert_series(linalg.matrix_exp(Taylor(A)), by_mpmath(mpmath.expm, A), 1e-13)


def test_matrix_exp_scales_each_matrix_on_its_own():
    rates = torch.tensor([-1e9, 0.3, 700], dtype=torch.float64)
    result = linalg.matrix_exp(Taylor([rates.reshape(3, 1, 1), 1.0], 3)).derivatives()
    torch.testing.assert_close(result[..., 0, 0], rates.exp().expand(4, 3), rtol=1e-12, atol=0)


def test_matrix_exp_at_order_40_in_single_precision():
    result = linalg.matrix_exp(Taylor([torch.zeros(1, 1), 15.0], 40)).coeffs.flatten()
    expected = torch.tensor([15**k / math.factorial(k) for k in range(41)])
    torch.testing.assert_close(result, expected, rtol=1e-5, atol=0)
