import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.func import grad, jacfwd, vmap
from torch.testing import assert_close

import torch_ttcg as ttcg
from tests.systems import as_matrix_free, each_dtype, each_kind, each_own_kind, laplacian, spd


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def by_cholesky(A):
    return 2 * torch.linalg.cholesky(A).diagonal(0, -2, -1).real.log().sum(-1)


@pytest.mark.parametrize(("preconditioner", "bound"), [(None, 0.01), ("auto", 1e-3)])
def test_kernel_matrix_of_2000_points(preconditioner, bound):
    points = torch.rand(2000, 2, dtype=torch.float64)
    distances = torch.cdist(points, points).square()
    kernel = torch.exp(-distances / 0.05)
    A, dA = kernel + 0.25 * torch.eye(2000), kernel * distances
    factor = torch.linalg.cholesky(A)
    exact, exact_slope = 2 * factor.diag().log().sum(), (torch.cholesky_inverse(factor) * dA).sum()

    value, info = ttcg.logdet_ex(ttcg.Taylor([A, dA]), 16, seeded(), preconditioner=preconditioner)
    assert ((value.coeffs - torch.stack([exact, exact_slope])).abs() < 3 * info.stderr).all()
    assert info.stderr[0] < bound * exact.abs() and info.stderr[1] < 0.2 * exact_slope.abs()

    ttcg.logdet(A.requires_grad_(), 16, seeded(), preconditioner=preconditioner).backward()
    assert_close((A.grad * dA).sum(), value.coeffs[1], rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", [None, "jacobi", "lowrank"])
def test_stated_error_is_the_real_one(name):
    A = spd(20, condition=100.0).expand(400, 20, 20)
    P = ttcg.precondition.lowrank(A, rank=8) if name == "lowrank" else name
    values, info = ttcg.logdet_ex(A, 32, seeded(), preconditioner=P)
    scores = (values - by_cholesky(A)) / info.stderr
    assert abs(scores.mean()) < 0.2 and 0.85 < scores.std() < 1.2


@given(st.integers(1, 12), st.integers(0, 8), st.integers(-100, 100))
def test_quadrature_is_exact_on_a_diagonal(n, decades, exponent):
    d = torch.logspace(exponent, exponent + decades, n, dtype=torch.float64)
    value = ttcg.logdet(d.diag(), 2, preconditioner=None, rtol=1e-10)
    assert_close(value, d.log().sum())


@each_kind
@each_dtype
def test_operators_and_dtypes(kind, dtype):
    A = spd(20, dtype)
    value, info = ttcg.logdet_ex(kind(A), 200, seeded(), preconditioner=None)
    assert value.dtype == dtype.to_real() and info.converged.all()
    assert abs(value - by_cholesky(A)) < 4 * info.stderr < 1.5


@each_own_kind
def test_all_modes_agree_with_the_series(kind):
    A, dA, t = laplacian(4, 4), spd(16) / 10, torch.zeros((), dtype=torch.float64)

    def estimate(t):
        return ttcg.logdet_ex(kind(A + t * dA), 100, seeded(), rtol=1e-10)

    def value(t):
        return estimate(t)[0]

    line = ttcg.Taylor([t, 1.0], order=3)
    series, info = estimate(line)
    error = series.coeffs - torch.logdet(A + line * dA).coeffs
    assert (error.abs() <= 4 * info.stderr + 1e-8).all()
    assert_close(grad(value)(t), series.coeffs[1])
    assert_close(torch.func.jvp(value, (t,), (t + 1,))[1], series.coeffs[1])
    assert_close(jacfwd(grad(value))(t), series.derivatives()[2])
    assert_close(grad(grad(value))(t), series.derivatives()[2])


def test_complex_gradient():
    A = spd(5, torch.complex128, condition=3.0).requires_grad_()
    ttcg.logdet(A, 4000, seeded(), preconditioner=None).backward()
    assert_close(A.grad, torch.linalg.inv(A.detach()), rtol=0, atol=0.05)


def test_vmap_is_a_batch():
    A = spd(10, batch=(3,))

    def estimate(A):
        return ttcg.logdet(A, 8, seeded(), preconditioner="jacobi").sum()

    assert_close(vmap(estimate)(A).sum(), estimate(A))
    assert_close(vmap(grad(estimate))(A), grad(estimate)(A), rtol=1e-4, atol=1e-5)


def test_generator_makes_it_repeatable():
    A = laplacian(15, 15)
    state = torch.get_rng_state()
    first, again, other = (
        ttcg.logdet(A, generator=seeded(seed), preconditioner="jacobi") for seed in (1, 1, 2)
    )
    assert first == again != other
    assert torch.equal(state, torch.get_rng_state())


def test_empty():
    assert ttcg.logdet(torch.ones(0, 0)) == 0
    assert ttcg.logdet(torch.ones(0, 3, 3)).shape == (0,)


@pytest.mark.parametrize("preconditioner", ["auto", None, "jacobi"])
def test_failures(preconditioner):
    A = spd(20, condition=100.0)
    for matrix, message in [
        (A - 5 * torch.eye(20), "positive definite"),
        (A * torch.nan, "finite"),
        (A + A.triu(1), "symmetric"),
    ]:
        with pytest.raises(ttcg.ConvergenceError, match=message):
            ttcg.logdet(matrix, preconditioner=preconditioner)
        assert not ttcg.logdet_ex(matrix, preconditioner=preconditioner)[1].converged.all()


@pytest.mark.parametrize("estimate", [ttcg.logdet, ttcg.logdet_ex])
def test_other_keywords_are_refused_with_a_reason(estimate):
    for name in ("method", "x0", "atol", "callback"):
        with pytest.raises(TypeError, match=f"no {name}, unlike solve: "):
            estimate(torch.eye(2), **{name: 1})
    with pytest.raises(TypeError, match="unknown option 'rtoll'; logdet takes"):
        estimate(torch.eye(2), rtoll=0.1)


def test_bad_arguments():
    A = spd(20)
    with pytest.raises(ttcg.ConvergenceError, match="maxiter"):
        ttcg.logdet(as_matrix_free(A), maxiter=2)
    with pytest.raises(ValueError, match="probes"):
        ttcg.logdet(A, 0)
    with pytest.raises(TypeError, match="generator"):
        ttcg.logdet(A, generator=0)
    with pytest.raises(ValueError, match="square"):
        ttcg.logdet(A[1:])
    with pytest.raises(ValueError, match="determinant of its preconditioner"):
        ttcg.logdet(A, preconditioner="amg")
    with pytest.raises(TypeError, match="float32"):
        ttcg.logdet(A.long())


def test_options_that_change_nothing_are_taken():
    A = torch.diag(torch.tensor([2.0, 3.0]))
    value = ttcg.logdet(A, preconditioner="jacobi", method="auto", x0=None, atol=0.0)
    torch.testing.assert_close(value, torch.logdet(A))
