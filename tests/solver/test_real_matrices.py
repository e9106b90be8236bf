"""Matrices from the SuiteSparse collection, checked by residuals that SciPy computes."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import torch_ttcg as ttcg
from tests.data import data_file
from tests.systems import default_rtol, each_method

POSITIVE_DEFINITE = """
1138_bus 494_bus 662_bus LFAT5 bcsstk01 bcsstk02 bcsstk03 bcsstk13 bcsstk14 bcsstk18 bcsstk22
bcsstm22 bcsstm24 ex5 gr_30_30 lund_a lund_b mesh1e1 mhd1280b nos1 nos2 nos3 nos4 nos5 nos6 nos7
""".split()  # noqa: SIM905


def load(name):
    return scipy.sparse.csr_array(scipy.io.mmread(data_file(f"{name}.mtx.gz")))


def series(name, single):
    """A(t) = D(t) A D(t) to first order, with a random diagonal D'."""
    A, rng = load(name), np.random.default_rng(0)
    change = scipy.sparse.diags_array(rng.uniform(0.05, 0.1, A.shape[0]))
    dtype = {"c": np.complex64, "f": np.float32}[A.dtype.kind] if single else A.dtype
    return [a.astype(dtype) for a in (A, change @ A)], rng.normal(size=A.shape[0]).astype(dtype)


def check(A, b, X, info):
    """Each order meets rtol; or it says that rounding was in the way, and is then nearly exact."""
    eps, rtol = torch.finfo(X.dtype).eps, default_rtol(X.dtype)
    wide = np.result_type(b.dtype, np.float64)
    A, x = [a.astype(wide) for a in A], X.coeffs.numpy().astype(wide)
    direct = scipy.sparse.linalg.splu(A[0].tocsc())
    for k in range(X.order + 1):
        c = -A[1] @ x[k - 1] if k else b.astype(wide)
        residual = c - A[0] @ x[k]
        terms = abs(A[0]) @ abs(x[k]) + (abs(A[1]) @ abs(x[k - 1]) if k else 0)
        assert np.linalg.norm(residual) <= rtol * np.linalg.norm(c) + eps * np.linalg.norm(terms)
        if info.residual[k] > rtol:
            assert info.status in (ttcg.Status.ROUNDING_LIMITED, ttcg.Status.LOW_ACCURACY)
            error = np.linalg.norm(direct.solve(residual)) / np.linalg.norm(x[k])
            assert error < (1e-5 if eps < 1e-10 else 0.1)


def solve(A, b, **options):
    return ttcg.taylor_solve_ex(
        [ttcg.CSR.from_scipy(a) for a in A], torch.from_numpy(b), 4, **options
    )


@pytest.mark.parametrize("name", POSITIVE_DEFINITE)
def test_double_precision_with_default_options(name):
    A, b = series(name, single=False)
    X, info = solve(A, b)
    assert info.status <= ttcg.Status.ROUNDING_LIMITED
    check(A, b, X, info)


@each_method
@pytest.mark.parametrize("name", ["494_bus", "bcsstk03", "ex5", "mhd1280b", "nos1", "nos7"])
def test_each_method(name, method):
    A, b = series(name, single=False)
    X, info = solve(A, b, method=method)
    assert info.converged
    check(A, b, X, info)


@pytest.mark.parametrize("name", POSITIVE_DEFINITE)
def test_single_precision_is_right_or_says_why_not(name):
    A, b = series(name, single=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ttcg.AccuracyWarning)
        X, info = solve(A, b)
    if info.converged:
        check(A, b, X, info)
    else:
        with pytest.raises(
            ttcg.ConvergenceError, match=r"ill-conditioned|positive definite|maxiter"
        ):
            ttcg.taylor_solve([ttcg.CSR.from_scipy(a) for a in A], torch.from_numpy(b), 4)


@each_method
@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", None])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("name", "cause"), [("west0067", "symmetric"), ("tumorAntiAngiogenesis_2", "positive definite")]
)
def test_wrong_matrices_are_named(name, cause, dense, preconditioner, method):
    matrix = load(name)
    A = torch.from_numpy(matrix.toarray()) if dense else ttcg.CSR.from_scipy(matrix)
    with pytest.raises(ttcg.ConvergenceError, match=cause):
        ttcg.solve(A, torch.ones(A.shape[0]).double(), preconditioner=preconditioner, method=method)
