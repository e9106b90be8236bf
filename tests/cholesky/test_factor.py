"""The factor itself, against SuperLU, LAPACK and exact values."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_ttcg as ttcg
from tests.cholesky import matrices
from tests.cholesky.matrices import PATTERNS, by_superlu, on_pattern, operator
from tests.systems import as_csr, each_dtype, laplacian, relative_error, spd, threads
from torch_ttcg._ops.library import native
from torch_ttcg._preconditioners.cholesky import analysis, memory, numeric
from torch_ttcg.precondition import Cholesky, cholesky


def accuracy(dtype):
    return 1e4 * torch.finfo(dtype).eps


@pytest.mark.parametrize("count", [1, 2, 3])
@each_dtype
@pytest.mark.parametrize("pattern", PATTERNS.values(), ids=PATTERNS)
def test_it_inverts_every_pattern(pattern, dtype, count):
    matrix = on_pattern(pattern(), is_complex=dtype.is_complex)
    A, b = operator(matrix, dtype), torch.randn(matrix.shape[0], 11, dtype=dtype)
    expected, logdet = by_superlu(matrix, b)
    with threads(count):
        M = cholesky(A)
        assert M.is_exact
        assert float(M.logdet()) == pytest.approx(logdet, rel=accuracy(dtype) / 100)
        for columns in (slice(1), slice(None)):
            assert relative_error(M(b[:, columns]), expected[:, columns]) < accuracy(dtype)
            for preconditioner in (M, "cholesky"):
                x, info = ttcg.solve_ex(A, b[:, columns], preconditioner=preconditioner)
                assert relative_error(x, expected[:, columns]) < accuracy(dtype)
                assert info.converged.all()
                # In single precision, the tolerance is close to what rounding allows.
                assert dtype.to_real() == torch.float32 or (info.iterations == 1).all()


@each_dtype
@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 23, 24, 25, 47, 49, 191, 192, 193, 257, 410, 600])
def test_it_inverts_dense_matrices_of_every_size(n, dtype):
    A, b = spd(n, dtype), torch.randn(n, 1, dtype=dtype)
    with threads(2):
        for matrix in (A, A.mT.contiguous().mT, A.conj().resolve_conj().conj()):
            x, info = ttcg.solve_ex(matrix, b, preconditioner="cholesky")
            assert info.iterations == 1
            assert relative_error(x, torch.linalg.solve(A, b)) < accuracy(dtype) / 100
        M = cholesky(A)
    assert relative_error(M(b), x) < accuracy(dtype) / 100
    torch.testing.assert_close(M.logdet(), torch.linalg.slogdet(A).logabsdet, rtol=1e-5, atol=1e-5)


@given(st.integers(1, 120), st.floats(0, 6), st.integers(0, 999), st.booleans(), st.booleans())
def test_indices_may_be_unsorted_repeated_and_lopsided(n, density, seed, is_complex, shuffled):
    matrix = on_pattern(matrices.random_graph(n, int(density * n), seed), seed, is_complex).tocoo()
    rng = np.random.default_rng(seed)
    # Every entry in two parts, and zeros that have no mirror image.
    row, col = (np.r_[index, index, rng.integers(n, size=n // 4)] for index in matrix.coords)
    values = np.r_[0.25 * matrix.data, 0.75 * matrix.data, np.zeros(n // 4)]
    order = np.lexsort((rng.permutation(len(col)) if shuffled else col, row))
    crow = np.searchsorted(row[order], np.arange(n + 1))
    A = ttcg.CSR(*map(torch.from_numpy, (crow, col[order], values[order])))
    b = torch.randn(n, 1, dtype=A.dtype)
    expected = by_superlu(matrix, b)[0]
    assert relative_error(cholesky(A)(b), expected) < 1e-11
    for batch in ((), (9,)):
        many = A.with_values(A.values.repeat(*batch, 1))
        x, info = ttcg.solve_ex(many, b, preconditioner="cholesky")
        assert (info.iterations == 1).all()
        assert relative_error(x, expected.expand_as(x)) < 1e-11


@given(st.integers(2000, 5000), st.integers(2, 60), st.integers(1, 4), st.integers(0, 999))
def test_two_threads_order_the_halves_of_a_long_graph(n, reach, pieces, seed):
    rng = np.random.default_rng(seed)
    first = rng.integers(n, size=4 * n)
    second = np.minimum(first + rng.integers(reach, size=4 * n), n - 1)
    second = np.where(first * pieces // n == second * pieces // n, second, first)
    shuffle = rng.permutation(n)
    A = operator(on_pattern(matrices.linked(n, shuffle[first], shuffle[second])))
    b = torch.randn(n, 1).double()
    with threads(2):
        assert relative_error(A @ cholesky(A)(b), b) < 1e-13


@pytest.mark.parametrize("isa", ["baseline", "avx2"])
def test_narrower_vector_code_agrees(isa):
    chosen = "(float64 or complex64) and (grid3d or cameras or 25 or 410 or lanes)"
    command = [sys.executable, "-m", "pytest", "-qx", os.path.dirname(__file__), "-k", chosen]
    result = subprocess.run(command, env=os.environ | {"TORCH_TTCG_ISA": isa}, capture_output=True)
    assert result.returncode == 0, result.stdout.decode()


def test_the_ordering_keeps_the_fill_small():
    side = 100
    M = cholesky(operator(on_pattern(matrices.grid(side, side))))
    # George's nested dissection has 31/4 n log2(side) entries, and the band n side.
    assert M.nbytes < 8 * 31 / 4 * side**2 * np.log2(side)
    assert cholesky(operator(on_pattern(PATTERNS["star"]()))).nbytes < 100 * 300


def test_nested_dissection_is_taken_if_it_is_there_and_pays(monkeypatch):
    pytest.importorskip("pymetis")
    matrix = on_pattern(matrices.grid(30, 30, 30))
    A, b = operator(matrix), torch.randn(30**3, 1).double()
    quick = cholesky(A)._kept_structure.flops
    monkeypatch.setattr(analysis, "_DISSECTION_SAVES", 1e6)
    dissected = cholesky(A)
    assert dissected._kept_structure.flops < 0.9 * quick
    assert relative_error(A @ dissected(b), b) < 1e-13
    monkeypatch.setattr(analysis, "_has_metis", lambda: False)
    assert cholesky(A)._kept_structure.flops == quick


def test_a_graph_with_no_separators_is_factored_unless_it_is_too_large():
    large = operator(on_pattern(matrices.random_graph(60_000, 240_000)))
    with pytest.raises(MemoryError, match="the limit is"):
        cholesky(large, max_bytes=10**8)
    A = operator(on_pattern(matrices.random_graph(9000, 27_000)), torch.float32)
    b = torch.randn(9000, 1)
    assert relative_error(A @ cholesky(A)(b), b) < 1e-5


def test_many_thin_leaves_take_no_workspace():
    A = operator(on_pattern(matrices.cameras(20_000, 200, 40)))
    assert cholesky(A, max_bytes=2 * cholesky(A).nbytes).is_exact


def test_the_limit_on_memory(monkeypatch):
    A, b = operator(on_pattern(matrices.grid(60, 60))), torch.randn(3600).double()
    with pytest.raises(MemoryError, match=r"needs [\d,]+ bytes, and the limit is 1,000.*max_bytes"):
        cholesky(A, max_bytes=1000)
    with pytest.raises(MemoryError, match="the limit is"):
        cholesky(spd(100), max_bytes=79_999)
    with pytest.raises((TypeError, ValueError), match="max_bytes"):
        cholesky(A, max_bytes=-1)
    assert cholesky(A, max_bytes=10**30).is_exact
    monkeypatch.setattr(memory, "default_limit", lambda: 1000)
    with pytest.raises(MemoryError, match="the limit is 1,000"):
        ttcg.solve(A, b, preconditioner="cholesky")
    for matrix, rhs in ((A, b), (spd(300), b[:300])):
        assert ttcg.taylor_solve_ex(matrix, [rhs], 8)[1].converged


@pytest.mark.parametrize("kind", [lambda a: a, as_csr], ids=["dense", "csr"])
class TestBreakdowns:
    def test_single_precision_gives_way_to_double(self, kind):
        A = torch.eye(300)
        A[0, 0], A[0, 1], A[1, 0], A[1, 1] = 3, 3, 3, 3 + 2.0**-22
        M = cholesky(kind(A))
        assert M.is_exact
        assert float(M.logdet()) == pytest.approx(np.log(3 * 2.0**-22), rel=1e-6)

    def test_a_singular_matrix_is_shifted(self, kind):
        A = laplacian(12, 11)
        A -= A.sum(1).diag()
        b = A @ torch.randn(132).double()
        assert not cholesky(kind(A)).is_exact
        x, info = ttcg.solve_ex(kind(A), b, preconditioner="cholesky")
        assert info.converged
        assert relative_error(x - x.mean(), torch.linalg.pinv(A) @ b) < 1e-8
        assert not ttcg.solve_ex(kind(A), b + 1, preconditioner="cholesky")[1].converged

    @pytest.mark.parametrize("batch", [(), (2,), (17,)])
    @pytest.mark.parametrize("preconditioner", ["auto", "cholesky"])
    def test_wrong_matrices_are_named(self, kind, preconditioner, batch):
        good, b = laplacian(9, 8), torch.randn(72, 1).double()
        poisoned = good.clone()
        poisoned[50, 3] = torch.nan
        for wrong, cause in (
            (good - 2 * torch.eye(72), "positive definite"),
            (-good, "positive definite"),
            (good + 3 * good.triu(1) - 3 * good.tril(-1), "symmetric"),
            (poisoned, "finite"),
            (poisoned.T, "finite"),
        ):
            A = good.repeat(*batch, 1, 1)
            A[(-1,) * len(batch)] = wrong
            with pytest.raises(ttcg.ConvergenceError, match=cause) as raised:
                ttcg.solve(kind(A), b, preconditioner=preconditioner)
            assert (~raised.value.info.converged).sum() == 1

    def test_the_determinant_of_an_indefinite_matrix_is_nan(self, kind):
        A = torch.stack([laplacian(5, 4), laplacian(5, 4) - 3 * torch.eye(20)])
        M = cholesky(kind(A))
        assert M.is_exact.tolist() == [True, False]
        assert M.logdet().isnan().tolist() == [False, True]

    def test_rows_of_any_scale(self, kind):
        scale = 10 ** torch.linspace(-100, 100, 132, dtype=torch.float64)[torch.randperm(132), None]
        A, x = laplacian(12, 11), torch.randn(132, 1).double()
        found = cholesky(kind(scale * A * scale.T))(scale * (A @ x))
        assert relative_error(scale * found, x) < 1e-13


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_sparse_samples_have_the_matrix_as_their_covariance(dtype):
    series = [on_pattern(matrices.grid(5, 6), seed, dtype.is_complex) for seed in range(2)]
    A = operator(series[0]).with_values(torch.stack([operator(a).values for a in series]))
    samples = cholesky(A).sample(60_000, torch.Generator().manual_seed(0))
    assert relative_error(samples @ samples.mH / 60_000, A.to_dense()) < 0.03


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_torchs_factor_for_other_devices_is_the_same(dtype):
    good = spd(20, dtype)
    A = torch.stack([good, torch.ones_like(good), good - 3 * torch.eye(20)])
    found, M = numeric.factorise_with_torch(A), cholesky(A)
    assert found.breakdowns.tolist() == M._built[0].tolist() == [0, 1, 2]
    assert relative_error(found.values[::2], M._built[2][::2]) < 1e-12


def test_a_sparse_inverse_can_be_transformed():
    A, b = laplacian(6, 5), torch.randn(3, 30, 2).double()
    M = cholesky(as_csr(A, keep_zeros=False))
    torch.testing.assert_close(torch.vmap(M)(b), torch.linalg.solve(A, b))
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(jacobian(M)(b[0, :, :1]).squeeze(), A.inverse())


def test_one_pattern_is_analysed_once(monkeypatch):
    graphs, read = [], native.graph
    monkeypatch.setattr(native, "graph", lambda **given: graphs.append(1) or read(**given))
    series = [on_pattern(matrices.grid(30, 30), seed) for seed in range(3)]
    series.append(on_pattern(matrices.grid(20, 45)))
    b = torch.randn(900, 1).double().requires_grad_()
    for preconditioner in (lambda: "cholesky", lambda: cholesky(operator(series[0]))):
        graphs.clear()
        solver = ttcg.Solver(operator(series[0]), preconditioner=preconditioner())
        for matrix, count in zip(series, (1, 1, 1, 2), strict=True):
            x, info = solver.update(operator(matrix)).solve_ex(b)
            (gradient,) = torch.autograd.grad(x, b, b.detach())
            assert (len(graphs), info.iterations) == (count, 1)
            assert relative_error(gradient, by_superlu(matrix, b.detach())[0]) < 1e-12


def test_a_stale_factor_is_corrected_by_the_iteration():
    old = on_pattern(matrices.grid(30, 30))
    new, b = sp.csr_array(old + 0.2 * sp.eye_array(900)), torch.randn(900, 1).double()
    M = pickle.loads(pickle.dumps(cholesky(operator(old))))
    x, info = ttcg.solve_ex(operator(new), b, preconditioner=M)
    assert 1 < info.iterations < 30
    assert relative_error(x, by_superlu(new, b)[0]) < 1e-9
    assert (
        ttcg.solve_ex(operator(new), b, preconditioner=M.update(operator(new)))[1].iterations == 1
    )


def test_a_damaged_structure_raises_or_costs_only_iterations():
    A, b = operator(on_pattern(matrices.grid(9, 9))), torch.randn(81).double()
    *others, packed = cholesky(A)._built
    rng, refused = np.random.default_rng(0), 0
    for trial in range(400):
        damaged = packed.clone()[: None if trial % 10 else rng.integers(1, len(packed))]
        place = rng.integers(len(damaged))
        damaged[place] = int(rng.choice([-1, 2**31 - 1, damaged[place] + 1, rng.integers(81)]))
        try:
            x, info = ttcg.solve_ex(A, b, preconditioner=Cholesky(*others, damaged))
        except ValueError as error:
            assert "build it again" in str(error)
            refused += 1
        else:
            assert not info.converged or relative_error(A @ x, b) <= 1e-10
    assert refused > 300


@pytest.mark.parametrize("array", ["crow", "col"])
@pytest.mark.parametrize("index", [-5, 2**31 - 1])
def test_wrong_indices_are_named(array, index):
    A = operator(on_pattern(matrices.grid(9, 9)))
    getattr(A, array)[40] = index
    with pytest.raises(ValueError, match="malformed CSR"):
        cholesky(A)


@pytest.mark.parametrize("shape", [(0, 0), (0, 3, 3), (2, 0, 0)])
def test_nothing_to_factor(shape):
    A, b = torch.zeros(shape), torch.zeros(*shape[:-1], 1)
    M = cholesky(A)
    assert torch.equal(M.logdet(), torch.zeros(shape[:-2]))
    assert M.sample(2).shape == (*shape[:-1], 2)
    for preconditioner in (M, "cholesky"):
        assert ttcg.solve(A, b, preconditioner=preconditioner).shape == b.shape


@pytest.mark.parametrize("kind", [lambda a: a, as_csr], ids=["dense", "csr"])
def test_logdet_is_exact_where_a_factor_is_cheap(kind):
    A = torch.stack([laplacian(12, 11), spd(132, condition=1e8)]).requires_grad_()
    value, info = ttcg.logdet_ex(kind(A), 256)
    assert info.preconditioner == "cholesky"
    assert ((value - A.logdet()).abs() < 4 * info.stderr).all()
    assert info.stderr.max() < 1e-7
    (gradient,) = torch.autograd.grad(value[0], A)
    assert relative_error(gradient[0], A[0].inverse()) < 0.4


def test_logdet_estimates_where_a_factor_is_dear():
    A = operator(sp.csr_array(matrices.grid(30, 30, 30) + 20 * sp.eye_array(30**3)))
    value, info = ttcg.logdet_ex(A)
    assert info.preconditioner == "jacobi"
    assert abs(value - cholesky(A).logdet()) < 4 * info.stderr


def chain(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def test_single_precision_is_left_where_no_pivot_shows_that_it_is_too_poor():
    A = ttcg.CSR.from_scipy(chain(30_000).astype(np.float32))
    assert abs(float(cholesky(A).logdet()) - np.log(30_001)) < 1e-4


def test_logdet_of_a_large_batch_is_exact_and_draws_nothing():
    A, state = spd(3, torch.float32, (4000,)), torch.random.get_rng_state()
    value, info = ttcg.logdet_ex(A)
    assert torch.allclose(value, torch.logdet(A), atol=1e-5) and info.converged.all()
    assert torch.equal(torch.random.get_rng_state(), state)


def test_the_stderr_of_an_exact_logdet_covers_its_rounding():
    value, info = ttcg.logdet_ex(ttcg.CSR.from_scipy(chain(1000) @ chain(1000)))
    assert abs(float(value) - 2 * np.log(1001)) < info.stderr < 1e-3


@pytest.mark.parametrize("kind", [torch.clone, as_csr])
@pytest.mark.parametrize("fault", [torch.tril, torch.triu, "below", "above"])
def test_a_factor_of_one_triangle_has_no_determinant(kind, fault):
    A = laplacian(4, 4)
    if callable(fault):
        A = fault(A)
    else:
        A[(1, 0) if fault == "below" else (0, 1)] = torch.nan
    M = cholesky(kind(torch.stack([A, laplacian(4, 4)])))
    assert M.is_exact.tolist() == [False, True] and M.logdet().isnan().tolist() == [True, False]


@each_dtype
def test_no_samples(dtype):
    assert cholesky(as_csr(laplacian(4, 4, dtype=dtype))).sample(0).shape == (16, 0)


def test_auto_factors_a_tree():
    n = 20_000
    parents = np.random.default_rng(0).integers(np.arange(1, n))
    links = sp.coo_array((np.ones(n - 1), (np.arange(1, n), parents)), shape=(n, n))
    A = sp.csgraph.laplacian(links + links.T) + 1e-3 * sp.eye_array(n)
    b = torch.randn(n, dtype=torch.float64)
    assert ttcg.solve_ex(ttcg.CSR.from_scipy(A), b)[1].preconditioner == "cholesky"
