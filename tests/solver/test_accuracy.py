"""Systems whose residual says little about the error, for each method and operator kind."""

import math
import warnings

import pytest
import torch

import torch_ttcg as ttcg
from tests.solver.test_cases import t
from tests.systems import each_method, each_own_kind, relative_error, spd
from torch_ttcg import Status

pytestmark = [each_method, each_own_kind]
each_preconditioner = pytest.mark.parametrize("preconditioner", ["auto", None, "diagonal"])

EPSILON_0 = 8.854e-12


def solved(kind, method, A, b, preconditioner="auto", **options):
    """x, whose error must be about what `info.error` says, or less."""
    diagonal = A.diagonal().unsqueeze(-1)
    if preconditioner == "diagonal":
        preconditioner = lambda r: r / diagonal  # noqa: E731
    x, info = ttcg.solve_ex(kind(A), b, method=method, preconditioner=preconditioner, **options)
    assert info.converged.all()
    return x


@each_preconditioner
@pytest.mark.parametrize("penalty", [1e8, 1e12, 1e20, 1e30])
def test_a_penalty(kind, method, preconditioner, penalty):
    A = t([penalty, -1, 0], [-1, 2, -1], [0, -1, 1])
    x = solved(kind, method, A, t(penalty, 0, 0), preconditioner)
    assert relative_error(x, t(1, 1, 1)) < 1e-6


@each_preconditioner
def test_equations_in_si_units(kind, method, preconditioner):
    e = EPSILON_0
    x = solved(kind, method, t([1, 0, 0], [0, 2 * e, -e], [0, -e, e]), t(1, e, 0), preconditioner)
    assert relative_error(x, t(1, 1, 1)) < 1e-6


@each_preconditioner
def test_conductances_of_different_size_in_single_precision(kind, method, preconditioner):
    g = 1e-6
    A = t([1 + g, -g, 0], [-g, 2 * g, -g], [0, -g, 2 * g], dtype=torch.float32)
    x = solved(kind, method, A, t(1, 0, 0, dtype=torch.float32), preconditioner)
    assert relative_error(x, t(1, 2 / 3, 1 / 3)) < 1e-3


def test_tangent_and_adjoint_solves_judge_their_errors_too(kind, method):
    A, b = t([1e12, -1, 0], [-1, 2, -1], [0, -1, 1]), t(1, 2, 3).requires_grad_()
    x = ttcg.solve(kind(A), b, method=method)
    assert relative_error(torch.autograd.grad(x, b, t(1e12, 0, 0))[0], t(1, 1, 1)) < 1e-6
    moved = torch.func.jvp(lambda v: ttcg.solve(kind(A), v, method=method), (b,), (t(1e12, 0, 0),))
    assert relative_error(moved[1], t(1, 1, 1)) < 1e-6


def test_each_order_is_judged(kind, method):
    A = t([1e12, -1, 0], [-1, 2, -1], [0, -1, 1])
    X, info = ttcg.taylor_solve_ex(kind(A), [t(0, 0, 1), t(1e12, 0, 0)], 1, method=method)
    assert relative_error(X.coeffs[1], t(1, 1, 1)) < 1e-6
    assert info.error.shape == info.residual.shape == (2,) and (info.error <= 1e-6).all()


def test_small_time_steps_from_the_last_answer_add_up(kind, method):
    A = kind(t([1.001, -0.001], [-0.001, 1.001], dtype=torch.float32))
    u = t(301, 299, dtype=torch.float32)
    for _ in range(300):
        u = ttcg.solve(A, u, x0=u, method=method)
    assert abs(float(u[0] - u[1]) - 2 / 1.002**300) < 0.02


def test_an_infinite_xtol_leaves_the_residual_test_alone(kind, method):
    A, b = t([1e12, -1, 0], [-1, 2, -1], [0, -1, 1]), t(1e12, 0, 0)
    x, info = ttcg.solve_ex(kind(A), b, method=method, xtol=math.inf, preconditioner=None)
    assert info.status == Status.CONVERGED and info.iterations == 1
    assert info.error > 0.1 and relative_error(x, t(1, 1, 1)) > 0.1


def test_atol_excuses_xtol(kind, method):
    A, b = t([1e12, -1, 0], [-1, 2, -1], [0, -1, 1]), t(1e12, 0, 0)
    info = ttcg.solve_ex(kind(A), b, method=method, atol=10.0, preconditioner=None)[1]
    assert info.status == Status.CONVERGED and info.iterations == 1


def test_maxiter_after_the_residual_test_only_warns(kind, method):
    A, b = t([1e12, -1, 0], [-1, 2, -1], [0, -1, 1]), t(1e12, 0, 0)
    with pytest.warns(ttcg.AccuracyWarning, match="Raise maxiter"):
        ttcg.solve(kind(A), b, method=method, maxiter=1, preconditioner=None)


@pytest.mark.parametrize("xtol", [1e-3, 1e-7, 1e-11])
def test_xtol_bounds_the_error(kind, method, xtol):
    A, exact = spd(30, condition=1e3), torch.randn(30, dtype=torch.float64)
    x, info = ttcg.solve_ex(kind(A), A @ exact, method=method, rtol=1e-2, xtol=xtol)
    assert info.error <= xtol and relative_error(x, exact) < 3 * xtol


def test_the_condition_is_that_of_the_preconditioned_matrix(kind, method):
    A, b = spd(30, condition=1e3), torch.randn(30, dtype=torch.float64)
    found = ttcg.solve_ex(kind(A), b, method=method, preconditioner=None)[1].condition
    assert 0.7e3 < found < 1.01e3
    inverse = torch.linalg.inv(A)
    assert (
        ttcg.solve_ex(kind(A), b, method=method, preconditioner=inverse.matmul)[1].condition < 1.1
    )


def test_derivative_options(kind, method):
    A, b = spd(30, condition=1e3), torch.randn(30, dtype=torch.float64, requires_grad=True)
    options = {"method": method, "preconditioner": None}
    x = ttcg.solve(kind(A), b, rtol=0.5, derivative_options={"maxiter": 2, "rtol": 1e-9}, **options)
    with pytest.raises(ttcg.ConvergenceError, match=r"adjoint solve .* maxiter=2"):
        x.sum().backward()
    own = {"maxiter": 1000, "on_maxiter": "raise", "rtol": 1e-13, "xtol": 1e-10}
    x = ttcg.solve(kind(A), b, maxiter=2, on_maxiter="ignore", derivative_options=own, **options)
    assert relative_error(torch.autograd.grad(x.sum(), b)[0], A.inverse().sum(0)) < 1e-10


@pytest.mark.parametrize("bad", [math.inf, math.nan])
def test_a_non_finite_gradient_or_tangent_passes_through(kind, method, bad):
    A, b = spd(5), torch.randn(5, 2, dtype=torch.float64, requires_grad=True)
    incoming = torch.ones_like(b)
    incoming[2, 1] = bad
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        backward = torch.autograd.grad(ttcg.solve(kind(A), b, method=method), b, incoming)[0]
    forward = torch.func.jvp(lambda v: ttcg.solve(kind(A), v, method=method), (b,), (incoming,))[1]
    for derivative in (backward, forward):
        assert relative_error(derivative[:, 0], A.inverse().sum(0)) < 1e-9
        assert not derivative[:, 1].isfinite().any()
