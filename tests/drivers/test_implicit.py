"""Derivatives of solutions, against closed forms."""

import math

import mpmath
import pytest
import torch
from torch.func import grad, jacfwd, jacrev, vmap
from torch.testing import assert_close

import torch_ttcg as ttcg

P = torch.tensor(1.5, dtype=torch.float64)
START = torch.tensor([0.7, 0.4], dtype=torch.float64)


def by_minimize(p, method="newton-cg"):
    return ttcg.minimize(
        lambda x, p: x[0].exp() - p * x[0] + (x[1] - x[0] ** 2) ** 2, START, (p,), method
    )


def by_least_squares(p):
    """The residual is not zero, so the Gauss-Newton matrix would give other derivatives."""
    return ttcg.least_squares(lambda x, p: (x[0] ** 2 - p, x[0], x[1] - x[0] * p), START, (p,))


def by_root(p):
    return ttcg.root(lambda x, p: (x[0] * x[1] - 1, x[0] * x[0].exp() - p), START, (p,))


CASES = {
    "minimize": (by_minimize, [mpmath.log, lambda p: mpmath.log(p) ** 2]),
    "nonlinear_cg": (
        lambda p: by_minimize(p, "polak-ribiere"),
        [mpmath.log, lambda p: mpmath.log(p) ** 2],
    ),
    "least_squares": (
        by_least_squares,
        [lambda p: mpmath.sqrt(p - 0.5), lambda p: p * mpmath.sqrt(p - 0.5)],
    ),
    "root": (by_root, [mpmath.lambertw, lambda p: 1 / mpmath.lambertw(p)]),
}
each_case = pytest.mark.parametrize(("driver", "exact"), CASES.values(), ids=CASES)


def series(functions, order, at=1.5):
    columns = [[float(c) for c in mpmath.taylor(f, at, order)] for f in functions]
    return torch.tensor(columns, dtype=torch.float64).T


@each_case
def test_path_to_order_6(driver, exact):
    X = driver(ttcg.Taylor([P, 1.0], order=6)).x
    assert_close(X.coeffs, series(exact, 6), rtol=1e-8, atol=1e-9)


def test_value_is_differentiable_too():
    value = by_least_squares(ttcg.Taylor([P, 1.0], order=3)).value
    assert_close(value.coeffs, series([lambda p: (p - 0.25) / 2], 3)[:, 0])
    assert_close(grad(lambda p: by_minimize(p).value)(P), -P.log())


@each_case
@pytest.mark.parametrize("modes", ["f", "r", "ff", "fr", "rf", "rr"])
def test_nested_transforms(driver, exact, modes):
    def function(p):
        return driver(p).x

    for mode in modes:
        function = {"f": jacfwd, "r": jacrev}[mode](function)
    k = len(modes)
    assert_close(function(P), math.factorial(k) * series(exact, k)[k])


@each_case
def test_third_derivative_by_autograd(driver, exact):
    p = P.clone().requires_grad_()
    y = driver(p).x[1]
    for _ in range(3):
        (y,) = torch.autograd.grad(y, p, create_graph=True)
    assert_close(y, 6 * series(exact, 3)[3, 1])


@each_case
def test_gradient_of_a_path(driver, exact):
    slopes = jacrev(lambda p: driver(ttcg.Taylor([p, 1.0], order=2)).x.coeffs)(P)
    assert_close(slopes, torch.arange(1, 4)[:, None] * series(exact, 3)[1:])


def test_gradcheck_with_a_matrix_parameter():
    def solution(J, y):
        return ttcg.root(lambda x, J, y: J @ x + x**3 / 9 - y, START, (J, y), tol=1e-13).x

    J = torch.tensor([[1.0, 2.0], [-3.0, 0.5]], dtype=torch.float64, requires_grad=True)
    inputs = (J, START.clone().requires_grad_())
    assert torch.autograd.gradcheck(solution, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solution, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_torch_s_older_vmap():
    jacobian = torch.autograd.functional.jacobian(lambda p: by_minimize(p).x, P, vectorize=True)
    assert_close(jacobian, series(CASES["minimize"][1], 1)[1])


def test_vmap():
    p = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
    result = vmap(by_minimize)(p)
    assert_close(result.x[:, 0], p.log())
    assert result.converged.tolist() == [True] * 3
    assert_close(vmap(grad(lambda p: by_minimize(p).x[0]))(p), 1 / p)


def test_ridge_penalty_under_jacrev():
    def solution(p):
        return ttcg.minimize(lambda x, p: (x - 1) ** 2 + p * x.square(), 0 * P, (p,)).x

    assert_close(jacrev(solution)(P), -1 / (1 + P) ** 2)
    assert_close(torch.func.hessian(solution)(P), 2 / (1 + P) ** 3)
    assert not torch.func.vjp(solution, P)[1](P)[0].requires_grad


@pytest.mark.parametrize(
    "solution",
    [
        lambda p: ttcg.least_squares(lambda x, p: x.prod() * START - p * START**2, START, (p,)).x,
        lambda p: ttcg.least_squares(lambda x, p: x.prod() * START - p, START, (p,), tol=0).x,
        lambda p: ttcg.root(lambda x, p: x**3 - (p - 1.5), START, (p,)).x,
    ],
    ids=["redundant", "to_rounding", "triple_root"],
)
def test_a_nearly_singular_solve_does_not_pass_for_a_derivative(solution):
    with pytest.raises(ttcg.ConvergenceError, match="isolated"):
        jacrev(solution)(P)


def test_a_search_inside_a_search():
    outer = ttcg.minimize(lambda p: (by_minimize(p).x[0] - 1) ** 2, P)
    assert_close(outer.x.item(), math.e)


def test_start_is_not_differentiated():
    assert not ttcg.minimize(lambda x: x @ x, START.clone().requires_grad_()).x.requires_grad


def test_captured_parameters_are_refused():
    def solution(p):
        return ttcg.minimize(lambda x: ((x - p) ** 2).sum(), START).x

    for call in (
        lambda: solution(P.clone().requires_grad_()),
        lambda: solution(ttcg.Taylor([P, 1.0])),
        lambda: jacfwd(solution)(P),
        lambda: jacrev(solution)(P),
    ):
        with pytest.raises((ValueError, RuntimeError), match="params"):
            call()


def test_a_minimum_that_is_not_isolated_has_no_derivative():
    p = P.clone().requires_grad_()
    x = ttcg.minimize(lambda x, p: (x.sum() - p) ** 2, START, (p,)).x
    with pytest.raises(ttcg.ConvergenceError, match="isolated"):
        x[0].backward()


def scaling(scale, p):
    return ttcg.MatrixFree(lambda v, p: (scale() + p) * v, (2, 2), (p,))


CAPTURING = {
    "minimize": lambda c, p: ttcg.minimize(lambda x, p: (x - c() * p).cosh().sum(), START, (p,)).x,
    "least_squares": lambda c, p: ttcg.least_squares(lambda x, p: x - c() * p, START, (p,)).x,
    "root": lambda c, p: ttcg.root(lambda x, p: x - c() * p, START, (p,)).x,
    "lstsq": lambda c, p: ttcg.lstsq(scaling(c, p), START),
    "logdet": lambda c, p: ttcg.logdet(scaling(c, p)),
    "logdet_series": lambda c, p: ttcg.logdet(scaling(c, ttcg.Taylor([p, 1.0]))).coeffs[1],
    "hessian": lambda c, p: ttcg.solve(
        ttcg.hessian_operator(lambda x: c() * x.exp().sum(), START + p), START
    ),
}


@pytest.mark.parametrize("function", CAPTURING.values(), ids=CAPTURING)
def test_a_closure_that_changes_before_backward_is_refused(function):
    # At p = 0 the solution stays a solution, and only its derivative changes.
    scale, p = 2.0, torch.zeros((), dtype=torch.float64, requires_grad=True)
    y = function(lambda: scale, p).sum()
    assert torch.autograd.grad(y, p, retain_graph=True)[0] != 0
    value, pull = torch.func.vjp(lambda p: function(lambda: scale, p), p.detach())
    scale = 3.0
    for backward in (y.backward, lambda: pull(torch.ones_like(value))):
        with pytest.raises(RuntimeError, match="has changed"):
            backward()


def test_xtol_reaches_the_derivative_s_solve():
    curvatures = torch.logspace(-3, 0, 60, dtype=torch.float64)

    def error(xtol):
        def total(p):
            return ttcg.minimize(
                lambda x, p: (curvatures * x * x / 2 - p * x).sum(),
                p.detach() / curvatures,
                (p,),
                derivative_options={"rtol": 0.1, "xtol": xtol},
            ).x.sum()

        return (grad(total)(torch.ones_like(curvatures)) * curvatures - 1).abs().max()

    assert error(math.inf) > 1e-3
    assert error(1e-10) < 1e-7
