"""Small inputs that break other solvers, for each method and operator kind."""

import functools

import pytest
import torch

import torch_ttcg as ttcg
from tests.systems import assert_meets_contract, each_kind, each_method, relative_error, spd

pytestmark = [each_method, each_kind]


def t(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


S, B, X = t([4, 1], [1, 3]), t(1, 2), t(1, 7) / 11
GRADIENT = t(2, 3) / 11
close = functools.partial(torch.testing.assert_close, rtol=1e-9, atol=1e-12)


def test_value_and_gradient(kind, method):
    b = B.clone().requires_grad_()
    x = ttcg.solve(kind(S), b, method=method)
    close(x, X)
    close(torch.autograd.grad(x.sum(), b)[0], GRADIENT)


def test_derivatives_of_a_diagonal_series(kind, method):
    A = [kind(torch.diag(t(1, 1))), kind(torch.diag(t(1, 2)))]
    close(
        ttcg.taylor_solve(A, t(1, 1), 4, method=method).derivatives().sum(1), t(2, -3, 10, -54, 408)
    )


@pytest.mark.parametrize("preconditioner", ["auto", None])
def test_only_the_constant_term_is_an_eigenvector(kind, method, preconditioner):
    A, b = kind(torch.diag(t(1, 2, 3))), [t(1, 0, 0), t(1, 1, 1)]
    x = ttcg.taylor_solve(A, b, 2, method=method, preconditioner=preconditioner)
    close(x.coeffs, t([1, 0, 0], [1, 1 / 2, 1 / 3], [0, 0, 0]))


def test_a_start_at_the_solution(kind, method):
    x0, b = X.clone().requires_grad_(), B.clone().requires_grad_()
    x = ttcg.taylor_solve(kind(S), [b, t(1, 0)], 1, x0=x0, method=method)
    close(x.coeffs[1], t(3, -1) / 11)
    assert torch.autograd.grad(x.coeffs.sum(), [x0, b], allow_unused=True)[0] is None


def test_leading_zeros_stay_exact(kind, method):
    x = ttcg.taylor_solve(kind(S), [None, None, B], 3, method=method).coeffs
    assert not x[[0, 1, 3]].any()
    close(x[2], X)


@pytest.mark.parametrize("guessed", [False, True])
def test_a_zero_right_hand_side(kind, method, guessed):
    b = t(0, 0).requires_grad_()
    x, info = ttcg.solve_ex(kind(S), b, method=method, x0=B if guessed else None)
    assert not x.any() and info.iterations == 0 and info.converged and info.residual == 0
    close(torch.autograd.grad(x.sum(), b)[0], GRADIENT)


def test_an_unsymmetric_higher_coefficient(kind, method):
    x = ttcg.taylor_solve([kind(S), kind(t([0, 1], [0, 0]))], B, 1, method=method)
    close(x.coeffs[1], t(-21, 7) / 121)


@pytest.mark.parametrize(
    ("of_A", "of_b"), [(1, 1e-30), (1, 1e30), (1e-30, 1), (1e30, 1), (1e-36, 1e-36), (1e36, 1e36)]
)
@pytest.mark.parametrize("preconditioner", ["auto", None, lambda r: r])
def test_extreme_scales_in_single_precision(kind, method, of_A, of_b, preconditioner):
    A, b = kind((S * of_A).float()), (B * of_b).float()
    x = ttcg.solve(A, b, method=method, preconditioner=preconditioner)
    assert relative_error(x, X * of_b / of_A) < 1e-6


@pytest.mark.parametrize(("of_A", "of_b"), [(1, 1e-300), (1, 1e300), (1e-300, 1), (1e300, 1e300)])
def test_extreme_scales_in_double_precision(kind, method, of_A, of_b):
    close(ttcg.solve(kind(S * of_A), B * of_b, method=method) * (of_A / of_b), X)


def test_a_tiny_cotangent(kind, method):
    b = B.float().requires_grad_()
    x = ttcg.solve(kind(S.float()), b, method=method)
    assert (
        relative_error(torch.autograd.grad(x, b, torch.full((2,), 1e-30))[0], 1e-30 * GRADIENT)
        < 1e-6
    )


def test_atol_does_not_reach_the_adjoint(kind, method):
    b = B.clone().requires_grad_()
    x = ttcg.solve(kind(S), b, method=method, atol=1e-6)
    close(torch.autograd.grad(x, b, t(1e-9, 1e-9))[0] * 1e9, GRADIENT)


def test_order_40_in_single_precision(kind, method):
    x = ttcg.taylor_solve([kind(torch.eye(2))] * 2, B.float(), 40, method=method)
    assert relative_error(x.coeffs, (-1) ** torch.arange(41)[:, None] * B) < 1e-5


def test_each_column_meets_rtol_on_its_own(kind, method):
    A = spd(30, condition=1e3)
    b = torch.stack([1e8 * torch.linalg.eigh(A)[1][:, -1], 1e-8 * torch.randn(30).double()], 1)
    x, info = ttcg.solve_ex(kind(A), b, method=method, preconditioner=None)
    assert_meets_contract([A], [b], x[None])
    assert info.iterations[0] == 1 and info.iterations[1] > 20


def test_the_preconditioner_is_not_differentiated(kind, method):
    A, b = S.clone().requires_grad_(), B.clone().requires_grad_()
    x = ttcg.solve(kind(A), b, method=method, preconditioner=lambda r: r / A.diagonal()[:, None])
    for_A, for_b = torch.autograd.grad(x.sum(), (A, b))
    close(for_b, GRADIENT)
    close(for_A, -GRADIENT.outer(X))


@pytest.mark.parametrize(
    "make", [lambda: t([2, 3], [0, 2]), lambda: spd(6).tril(), lambda: spd(200).tril()]
)
def test_an_unsymmetric_matrix_is_solved_or_named(kind, method, make):
    A = make()
    b = torch.ones(len(A), 1, dtype=A.dtype)
    try:
        x = ttcg.solve(kind(A), b, method=method)
    except ttcg.ConvergenceError as error:
        assert "symmetric" in str(error)
    else:
        assert_meets_contract([A], [b], x[None])


def test_an_indefinite_matrix(kind, method):
    A, b = kind(torch.diag(t(1, -1))), t(1, 1)
    with pytest.raises(ttcg.ConvergenceError, match="positive definite"):
        ttcg.solve(A, b, method=method)
    assert ttcg.solve_ex(A, b, method=method)[0].isfinite().all()


def test_a_singular_matrix(kind, method):
    A = kind(t([1, -1], [-1, 1]))
    x = ttcg.solve(A, t(1, -1), method=method)
    close(x[0] - x[1], t(1)[0])
    with pytest.raises(ttcg.ConvergenceError, match="positive definite"):
        ttcg.solve(A, t(1, 0), method=method)


def test_one_bad_system_leaves_the_others_right(kind, method):
    A, b = kind(S.repeat(19, 1, 1)), B.repeat(19, 1)
    b[1, 0] = torch.nan
    with pytest.raises(ttcg.ConvergenceError, match=r"batch entry \[1\].*finite"):
        ttcg.solve(A, b, method=method)
    x, info = ttcg.solve_ex(A, b, method=method)
    good = torch.arange(19) != 1
    assert torch.equal(info.converged, good) and info.status[1] == ttcg.Status.NON_FINITE
    close(x[good], X.expand(18, 2))
