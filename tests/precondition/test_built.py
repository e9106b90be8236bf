"""What all built preconditioners promise: they are snapshots, and are never differentiated."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torch_ttcg as ttcg
from tests.precondition.problems import kernel, residual
from tests.systems import (
    as_csr,
    as_matrix_free,
    each_dtype,
    each_kind,
    laplacian,
    relative_error,
    spd,
)


@pytest.fixture(params=["jacobi", "amg", "lowrank", "cholesky"])
def build(request):
    return getattr(ttcg.precondition, request.param)


@pytest.fixture
def A():
    return laplacian(12, 11)


@pytest.fixture
def b():
    return torch.randn(132, 2).double()


@each_kind
def test_every_kind_of_operator(build, kind, A, b):
    operator = kind(A)
    if isinstance(operator, ttcg.MatrixFree) and build is not ttcg.precondition.lowrank:
        with pytest.raises(ValueError, match=r"needs the (diagonal|entries)"):
            build(operator)
        return
    x, info = ttcg.solve_ex(operator, b, preconditioner=build(operator))
    assert info.preconditioner == build.__name__
    assert residual(A, x, b) <= 1e-10


def test_jacobi_divides_by_the_diagonal(A, b):
    for operator in (A, as_csr(A), as_matrix_free(A, diagonal=A.diag()), ttcg.Taylor([A, -A])):
        assert torch.equal(ttcg.precondition.jacobi(operator)(b), b / A.diag()[:, None])


def test_it_is_a_snapshot(build, A, b):
    M = build(A)
    before = M(b)
    A.zero_()
    assert torch.equal(M(b), before)
    for other in (copy.deepcopy(M), pickle.loads(pickle.dumps(M)), M.to("cpu")):
        assert other.shape == (132, 132)
        assert torch.equal(other(b), before)


@each_dtype
def test_it_serves_other_matrices_batches_and_dtypes(build, dtype, A):
    others = torch.stack([laplacian(12, 11), 5 * laplacian(11, 12)]).to(dtype)
    b = torch.randn(2, 132, 1, dtype=dtype)
    x = ttcg.solve(as_csr(others, keep_zeros=False), b, preconditioner=build(A))
    assert relative_error(x, torch.linalg.solve(others, b)) < 1e-4


def test_the_solver_applies_what_a_call_does(build, b):
    A = torch.stack([laplacian(12, 11), laplacian(11, 12) + kernel(132)])
    M, options = build(A), {"method": "sequential", "maxiter": 2, "on_maxiter": "ignore"}
    called = ttcg.solve(A, b[None], preconditioner=lambda r: M(r), **options)
    assert relative_error(ttcg.solve(A, b[None], preconditioner=M, **options), called) < 1e-5


def test_random_states_are_left_alone(build, A, b):
    states = torch.get_rng_state(), pickle.dumps(np.random.get_state())
    first = build(A)(b)
    ttcg.taylor_solve(A, [b], 16)
    assert torch.equal(torch.get_rng_state(), states[0])
    assert pickle.dumps(np.random.get_state()) == states[1]
    torch.manual_seed(1)
    assert torch.equal(build(A)(b), first)


@pytest.mark.parametrize("by_name", [False, True])
def test_derivatives_are_the_equations(build, by_name, A, b):
    def loss(solve):
        return lambda a: solve(a, b).square().sum()

    def solve(a, b):
        return ttcg.solve(a, b, preconditioner=build.__name__ if by_name else build(a))

    expected = torch.func.grad(loss(torch.linalg.solve))(A)
    assert relative_error(torch.func.grad(loss(solve))(A), expected) < 1e-8
    assert relative_error(torch.func.jvp(loss(solve), (A,), (A,))[1], (expected * A).sum()) < 1e-8


def test_vmap(build, A, b):
    def gradient(solve):
        return torch.func.vmap(torch.func.jacrev(lambda a: solve(a, b)[0]))(torch.stack([A, 2 * A]))

    for M in (build.__name__, build(A)):
        found = gradient(lambda a, b, M=M: ttcg.solve(a, b, preconditioner=M))
        assert relative_error(found, gradient(torch.linalg.solve)) < 1e-8


def test_compile_keeps_one_graph(build, A, b):
    M = build(A)
    solve = torch.compile(
        lambda a, b: ttcg.solve(a, b, preconditioner=M), fullgraph=True, backend="aot_eager"
    )
    assert torch.equal(solve(A, b), ttcg.solve(A, b, preconditioner=M))


def test_what_it_cannot_serve(build, A, b):
    with pytest.raises(ValueError, match="132"):
        ttcg.solve(spd(5), b[:5], preconditioner=build(A))
    with pytest.raises(ValueError, match="batch"):
        ttcg.solve(A.repeat(3, 1, 1), b[None], preconditioner=build(A.repeat(2, 1, 1)))
    with pytest.raises(ValueError, match="residual must have shape"):
        build(A)(b[:5])
    with pytest.raises(TypeError, match="residual must be"):
        build(A)(b.long())
    with pytest.raises(ValueError, match="square"):
        build(b)
    with pytest.raises(TypeError, match="dtype"):
        build(A.long())


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("name", ["jacobi", "lowrank", "cholesky"])
def test_logdet_and_samples_are_of_the_matrix_that_it_inverts(name, dtype):
    scale = torch.rand(2, 12, 1).double() + 0.5
    M = getattr(ttcg.precondition, name)(scale * kernel(12, 0.1, dtype, (2,)) * scale.mT)
    matrix = torch.linalg.inv(M(torch.eye(12, dtype=dtype)))
    torch.testing.assert_close(M.logdet(), torch.linalg.slogdet(matrix).logabsdet)
    samples = M.sample(40_000, torch.Generator().manual_seed(0))
    assert relative_error(samples @ samples.mH / 40_000, matrix) < 0.03
    assert torch.equal(samples, M.sample(40_000, torch.Generator().manual_seed(0)))
