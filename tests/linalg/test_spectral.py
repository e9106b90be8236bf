import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import linalg

from tests.linalg.helpers import (
    DOUBLES,
    ORDER,
    assert_orthonormal,
    assert_series,
    by_mpmath,
    diag,
    hermitian,
    random,
    times,
    unitary,
)
from torch_ttcg._taylor import Taylor


def checked_eigh(A, tolerance=1e-11):
    L, Q = (factor.coeffs for factor in linalg.eigh(Taylor(A)))
    assert_series(times(A, Q), times(Q, diag(L, Q)), tolerance)
    assert_orthonormal(Q, tolerance)
    return L, Q


def checked_svd(A, tolerance=1e-11):
    U, S, Vh = (factor.coeffs for factor in linalg.svd(Taylor(A), full_matrices=False))
    assert_series(times(U, diag(S, U), Vh), A, tolerance)
    assert_orthonormal(U, tolerance)
    assert_orthonormal(Vh.mH, tolerance)
    return U, S, Vh


def coupled(*diagonal):
    """diag(...) + t (E12 + E21)."""
    A = torch.zeros(ORDER + 1, len(diagonal), len(diagonal), dtype=torch.float64)
    A[0] = torch.tensor(diagonal).diag()
    A[1, 0, 1] = A[1, 1, 0] = 1
    return A


def parting_at(orders, order=ORDER):
    """Ascending series of values, in which neighbours first differ at the given orders."""
    columns = [torch.rand(order + 1, dtype=torch.float64) + 1]
    for parting in orders:
        column = columns[-1].clone()
        column[parting : parting + 1] += 1
        column[parting + 1 :].uniform_(-1, 1)
        columns.append(column)
    return torch.stack(columns, 1)


@DOUBLES
def test_eigh_against_mpmath(dtype):
    A = hermitian(4, 4, dtype=dtype)
    L, Q = checked_eigh(A)
    assert_series(L, by_mpmath(lambda a: mpmath.eigh(a, eigvals_only=True), A)[..., 0].real)
    torch.testing.assert_close(Q[0], linalg.eigh(A[0]).eigenvectors)


@DOUBLES
@pytest.mark.parametrize("triangle", ["L", "U"])
def test_eigh_reads_one_triangle(dtype, triangle):
    A = hermitian(2, 3, 3, dtype=dtype)
    half = A.tril() if triangle == "L" else A.triu()
    assert_series(linalg.eigvalsh(Taylor(half), UPLO=triangle), checked_eigh(A)[0])


def test_a_simple_eigenvector_beside_a_repeated_eigenvalue():
    L, Q = checked_eigh(coupled(4, 1, 1))
    expected = torch.tensor([[1, 0, 0], [0, 1 / 3, 0]], dtype=torch.float64)
    torch.testing.assert_close(Q[:2, :, 2] * Q[0, 0, 2], expected)
    assert L[2].tolist() == pytest.approx([-1 / 3, 0, 1 / 3])


def test_a_double_eigenvalue_parts_at_first_order():
    L, _ = checked_eigh(coupled(1, 1))
    assert_series(L, Taylor(torch.tensor([[1, 1], [-1, 1.0]]).double(), ORDER).coeffs, 1e-15)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 2e-3)])
@pytest.mark.parametrize("scale", [1e-10, 1e-30, 1e30])
@pytest.mark.parametrize("orders", [(0, 0, 0), (1, 0, 2)])
def test_eigh_is_indifferent_to_scale(scale, orders, dtype, tolerance):
    V, values = unitary(4, order=4), parting_at(orders, 4)
    A = times(V, diag(values, V), V.mH).to(dtype)
    L, Q = checked_eigh(A * scale, tolerance)
    assert_series(L / scale, values.to(dtype), tolerance)
    if not any(orders):
        assert_series(Q * (Q[0] * V[0]).sum(0).sign().to(dtype), V.to(dtype), tolerance)


PARTINGS = st.lists(st.sampled_from([0, 0, 1, 1, 2, 3, ORDER, ORDER + 1]), min_size=1, max_size=4)


@DOUBLES
@given(orders=PARTINGS, unit=st.sampled_from([1e-3, 1, 1e3]))
def test_eigh_recovers_values_that_part_at_any_order(dtype, orders, unit):
    V, values = unitary(len(orders) + 1, dtype), parting_at(orders)
    powers = unit ** torch.arange(ORDER + 1, dtype=torch.float64)[:, None, None]
    A = times(V, diag(values, V), V.mH)
    L, Q = linalg.eigh(Taylor(A * powers))
    L, Q = L.coeffs / powers[..., 0], Q.coeffs / powers
    assert_series(L, values, 1e-9)
    assert_series(times(A, Q), times(Q, diag(L, Q)), 1e-9)
    assert_orthonormal(Q, 1e-9)


def test_eigenvectors_are_those_of_the_exact_polynomial():
    A = hermitian(3, 3, order=3)
    A[0] = torch.tensor([1, 1, 3.0]).diag()

    def projector(a):
        vector = mpmath.eigh(a)[1][:, 0]
        return vector * vector.T

    vector = checked_eigh(A)[1][..., :1]
    assert_series(times(vector, vector.mT), by_mpmath(projector, A))


def test_a_coefficient_that_cancelled_does_not_part_eigenvalues():
    A = hermitian(3, 3)
    A[0], A[1] = torch.eye(3), 1e-17 * A[1]
    A[2] = hermitian(3, 3)[0]
    assert checked_eigh(A)[1].abs().max() < 100


@pytest.mark.parametrize(
    ("function", "dtype", "values"),
    [
        (linalg.eigvalsh, torch.float32, [1, 2, 1e6]),
        (linalg.eigvalsh, torch.float64, [1, 2, 1e15]),
        (linalg.svdvals, torch.float32, [1e6, 11, 10]),
    ],
)
def test_small_values_beside_a_large_one_keep_their_derivatives(function, dtype, values):
    expected = torch.tensor([values, [3, 1, 2]], dtype=dtype)
    A = expected.diag_embed().requires_grad_()
    found = function(Taylor(A)).coeffs
    torch.testing.assert_close(found, expected)
    (gradient,) = torch.autograd.grad(found[1, 1], A)
    torch.testing.assert_close(gradient[1], torch.tensor([0, 1, 0], dtype=dtype).diag())


def test_values_that_count_as_repeated_come_back_equal():
    V = unitary(3)[0]
    A = V @ torch.tensor([[1, 1 + 1e-15, 2], [3, 1, 2]], dtype=V.dtype).diag_embed() @ V.T
    L, _ = checked_eigh(A)
    assert L[0, 0] == L[0, 1]
    assert L[1].tolist() == pytest.approx([1, 3, 2])


@pytest.mark.parametrize("wide", [False, True])
def test_the_spectral_norm_allows_lost_rank(wide):
    u, v = Taylor(random(4, 1)), Taylor(random(1, 3))
    assert_series(
        linalg.matrix_norm((u * v).mT if wide else u * v, 2).coeffs,
        (u.norm() * v.norm()).coeffs,
        1e-9,
    )


def test_a_batch_mixes_repeated_and_distinct_eigenvalues():
    matrices = [coupled(4, 1, 1), hermitian(3, 3), coupled(2, 2, 2), coupled(0, 0, 0) * 0]
    L, _ = checked_eigh(torch.stack(matrices, 1))
    assert_series(L, torch.stack([checked_eigh(A)[0] for A in matrices], 1))


def test_small_gaps_do_not_cost_orthogonality():
    stretch = torch.eye(9, dtype=torch.float64).diff(dim=0)
    chain, eye = stretch @ stretch.T, torch.eye(8, dtype=torch.float64)
    across = torch.kron(chain, eye)
    checked_eigh(Taylor([across + torch.kron(eye, chain), across], ORDER).coeffs, 1e-13)


def test_a_gram_matrix_keeps_its_zero_eigenvalues():
    J = random(12, 3)
    L, _ = checked_eigh(times(J, J.mT), 1e-10)
    assert L[:, :9].abs().max() < 1e-10


@DOUBLES
@pytest.mark.parametrize("shape", [(3, 3), (5, 3), (2, 4), (3, 1)], ids=str)
def test_svd_against_mpmath(dtype, shape):
    A = random(*shape, dtype=dtype)
    _, S, _ = checked_svd(A)
    assert_series(S, by_mpmath(lambda a: mpmath.svd(a, compute_uv=False), A)[..., 0].real)
    assert_series(linalg.svdvals(Taylor(A)), S)


@DOUBLES
@pytest.mark.parametrize("shape", [(2, 5, 3), (2, 4)], ids=str)
def test_full_svd(dtype, shape):
    A, k = random(*shape, dtype=dtype), min(shape[-2:])
    U, S, Vh = (factor.coeffs for factor in linalg.svd(Taylor(A)))
    assert (U.shape[-1], Vh.shape[-2]) == shape[-2:]
    assert_series(times(U[..., :k], diag(S, U), Vh[..., :k, :]), A)
    assert_orthonormal(U)
    assert_orthonormal(Vh)


@DOUBLES
@given(orders=PARTINGS, extra_rows=st.integers(0, 2))
def test_svd_recovers_values_that_part_at_any_order(dtype, orders, extra_rows):
    n, values = len(orders) + 1, parting_at(orders)
    U, V = unitary(n + extra_rows, dtype)[..., :n], unitary(n, dtype)
    assert_series(checked_svd(times(U, diag(values, V), V), 1e-9)[1], values.flip(1), 1e-9)


def test_svd_does_not_square_the_condition_number():
    values = parting_at([0, 0], 1) * torch.tensor([1e-10, 1e-5, 1], dtype=torch.float64)
    A = times(unitary(4, order=1)[..., :3], diag(values, values), unitary(3, order=1))
    smallest = linalg.svdvals(Taylor(A)).coeffs[:, -1]
    torch.testing.assert_close(smallest, values[:, 0], rtol=1e-4, atol=0)


@pytest.mark.parametrize("function", [linalg.eigh, linalg.svd])
@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("value", [torch.nan, -torch.inf])
def test_non_finite_input_is_named(function, order, value):
    A = coupled(1, 1)
    A[order, 1, 0] = value
    with pytest.raises(linalg.LinAlgError, match="finite"):
        function(Taylor(A))
