"""The low-rank preconditioner finds its own rank and noise level."""

import hypothesis
import hypothesis.strategies as st
import pytest
import torch

import torch_ttcg as ttcg
from tests.precondition.problems import kernel, residual
from tests.systems import (
    as_csr,
    as_matrix_free,
    assert_meets_contract,
    each_dtype,
    each_method,
    each_own_kind,
    relative_error,
    spd,
)
from torch_ttcg._preconditioners import scaled


@each_dtype
@each_method
def test_solves_a_series_on_a_batch(dtype, method):
    A = [kernel(131, 0.1, dtype, (2,)), spd(131, dtype) / 100]
    b = torch.randn(2, 131, 3, dtype=dtype)
    X, info = ttcg.taylor_solve_ex(A, [b], 2, preconditioner="lowrank", method=method)
    assert info.preconditioner == "lowrank"
    assert info.converged.all()
    assert_meets_contract(A, [b], X.coeffs)


@each_own_kind
@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_it_cuts_the_iterations(kind, noise):
    matrix, b = kernel(600, noise), torch.randn(600).double()
    counts = {}
    for name in ("lowrank", None):
        x, info = ttcg.solve_ex(kind(matrix), b, preconditioner=name, method="sequential")
        assert residual(matrix, x, b) < 1e-9
        counts[name] = info.iterations
    assert 5 * counts["lowrank"] < counts[None]


@pytest.mark.parametrize("kind", [lambda a: a, as_matrix_free], ids=["dense", "matrix_free"])
@pytest.mark.parametrize("noise", [1e-3, 1.0])
def test_it_finds_the_rank_and_the_noise(kind, noise):
    factor = torch.randn(1000, 20).double()
    M = ttcg.precondition.lowrank(kind(factor @ factor.T + noise * torch.eye(1000).double()))
    assert 20 <= M.rank <= 128
    assert 0.7 * noise < M.noise.median() < 1.3 * noise


@pytest.mark.parametrize(("asked", "rank"), [(0, 0), (5, 5), (70, 70), (1000, 90)])
def test_a_given_rank(asked, rank):
    A, b = kernel(90), torch.randn(90).double()
    M = ttcg.precondition.lowrank(A, asked)
    assert M.rank == rank
    assert residual(A, ttcg.solve(A, b, preconditioner=M), b) <= 1e-10


@each_dtype
def test_torchs_ops_give_what_the_compiled_form_does(dtype, monkeypatch):
    A, b = kernel(101, 0.1, dtype), torch.randn(101, 2, dtype=dtype)
    M = ttcg.precondition.lowrank(A, 19)
    options = {"preconditioner": M, "method": "sequential", "maxiter": 1, "on_maxiter": "ignore"}
    compiled = ttcg.solve(A, b, **options)
    monkeypatch.setattr(scaled, "runs_compiled", lambda b: False)
    assert relative_error(ttcg.solve(A, b, **options), compiled) < 1e3 * torch.finfo(dtype).eps


@hypothesis.given(st.integers(0, 80), st.floats(0, 5), st.booleans(), st.integers(0, 99))
def test_any_matrix_is_solved(n, digits, stored, seed):
    torch.manual_seed(seed)
    A, b = spd(n, condition=10**digits), torch.randn(n, 1).double()
    x = ttcg.solve(A if stored else as_matrix_free(A), b, preconditioner="lowrank")
    assert_meets_contract([A], [b], x[None])


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_scales_in_single_precision(scale):
    A, b = kernel(150, 0.5, torch.float32), torch.randn(150)
    x, info = ttcg.solve_ex(A * scale, b * scale, preconditioner="lowrank")
    assert info.iterations < 10
    assert relative_error(x, torch.linalg.solve(A.double(), b.double())) < 1e-3


@pytest.mark.parametrize("kind", [lambda a: a, as_csr], ids=["dense", "csr"])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda a: a - 0.5 * torch.eye(80), "positive definite"),
        (torch.tril, "symmetric"),
        (lambda a: a.index_fill(0, torch.tensor(3), torch.nan), "finite"),
    ],
    ids=["indefinite", "triangle", "nan"],
)
def test_a_bad_matrix_is_named(kind, spoil, cause):
    with pytest.raises(ttcg.ConvergenceError, match=cause):
        ttcg.solve(kind(spoil(kernel(80))), torch.ones(80).double(), preconditioner="lowrank")


@pytest.mark.parametrize("rank", [-1, 2.0, True])
def test_a_wrong_rank(rank):
    with pytest.raises(ValueError, match="rank must be an integer"):
        ttcg.precondition.lowrank(spd(4), rank)


def test_the_logdet_of_a_broken_matrix_is_nan():
    A = torch.eye(4).double() * torch.tensor([2, -1, 0, torch.nan]).double()[:, None, None]
    assert ttcg.precondition.lowrank(A).logdet().isnan().tolist() == [False, True, True, True]


def test_building_inside_jacfwd():
    A = torch.eye(4).double() + 1

    def solve(b):
        return ttcg.solve(A, b, preconditioner=ttcg.precondition.lowrank(A))

    torch.testing.assert_close(torch.func.jacfwd(solve)(A[0]), A.inverse())
