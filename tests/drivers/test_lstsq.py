"""``lstsq`` on hard problems, by each of its methods, and under every transform."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import func
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_ttcg as ttcg
from tests.drivers import fits
from tests.systems import relative_error
from torch_ttcg._drivers.augmented import ladder

pytestmark = pytest.mark.filterwarnings("error::torch_ttcg.AccuracyWarning")

each_kind = pytest.mark.parametrize("kind", fits.KINDS.values(), ids=fits.KINDS)
each_shape = pytest.mark.parametrize("shape", [(5, 3), (3, 5)], ids=["tall", "wide"])
# A small J goes straight to a factor, unless an option asks for CG.
each_start = pytest.mark.parametrize("method", ["auto", "sequential"])


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


def direct(J, y, damping):
    identity = torch.eye(J.shape[-1], dtype=J.dtype)
    return (torch.linalg.inv(J.mH @ J + damping * identity) @ (J.mH @ y[..., None]))[..., 0]


@pytest.fixture
def too_large_to_factor(monkeypatch):
    monkeypatch.setattr(ladder, "MOST_ENTRIES", 0)


@each_kind
@each_start
def test_a_line_against_unix_time(kind, method):
    minutes = torch.arange(10, dtype=torch.float64)
    J = torch.stack([1.7e9 + 60 * minutes, minutes**0], 1)
    slope, _ = ttcg.lstsq(kind(J), 1000 + 0.1 * minutes, method=method)
    assert 60 * slope == pytest.approx(0.1, rel=1e-8)


@each_kind
@each_start
@pytest.mark.parametrize("weight", [1e5, 1e9, 1e20])
@pytest.mark.parametrize("place", [0, 2])
def test_a_heavy_row(kind, method, weight, place):
    J, y = double([[weight, weight], [1, 0], [0, 1]]), double([2 * weight, 1, 0])
    x = ttcg.lstsq(kind(J.roll(place, 0)), y.roll(place), method=method)
    assert_close(x, double([1.5, 0.5]), rtol=1e-9, atol=0)


@each_kind
@each_start
@pytest.mark.parametrize("digits", [6, 8, 10])
def test_a_consistent_system_hides_no_singular_value(kind, method, digits):
    J, x = fits.with_singular_values(100, torch.logspace(0, -digits, 20).double()), normal(20)
    limit = 10 * relative_error(fits.by_qr(J, J @ x), x)
    assert relative_error(ttcg.lstsq(kind(J), J @ x, method=method), x) < limit


@settings(max_examples=150)
@given(st.integers(0, 2**31), st.sampled_from(list(fits.KINDS.values())))
def test_it_is_as_accurate_as_qr_or_says_so(seed, kind):
    ours, theirs = fits.errors(seed, kind)
    assert ours is None or ours <= min(1e-3, 100 * theirs + 1e-14)


def test_few_problems_that_qr_solves_are_flagged():
    pairs = [fits.errors(seed, fits.KINDS["dense"]) for seed in range(100)]
    flagged = [ours is None for ours, theirs in pairs if theirs is not None and theirs < 1e-4]
    assert len(flagged) > 50 and sum(flagged) < 0.05 * len(flagged)


@pytest.mark.parametrize("kind", ["csr", "matrix_free"])
def test_cg_alone_is_right_or_says_so(too_large_to_factor, kind):
    pairs = [fits.errors(seed, fits.KINDS[kind]) for seed in range(100)]
    solved = [(ours, theirs) for ours, theirs in pairs if ours is not None]
    assert len(solved) > 40
    assert all(ours < 1e-3 and ours < max(1e-7, 1000 * theirs) for ours, theirs in solved)


@pytest.mark.parametrize("kind", ["csr", "matrix_free"])
def test_cg_alone_mends_units_and_finds_a_small_singular_value(too_large_to_factor, kind):
    values, x = torch.ones(40, dtype=torch.float64), normal(40)
    values[0], units = 1e-5, torch.logspace(-3, 3, 40).double()
    J = fits.with_singular_values(100, values)
    assert relative_error(ttcg.lstsq(fits.KINDS[kind](J * units), J @ x) * units, x) < 1e-8
    values[0] = 1e-10
    J = fits.with_singular_values(100, values)
    with pytest.warns(ttcg.AccuracyWarning, match="as a dense tensor"):
        ttcg.lstsq(fits.KINDS[kind](J), J @ x)
    assert relative_error(ttcg.lstsq(J, J @ x), x) < 1e-4


@each_kind
@each_start
@each_shape
def test_lost_rank_warns_and_the_remedy_gives_the_shortest_solution(kind, method, shape):
    J = normal(shape[0], 2) @ normal(2, shape[1])
    y = normal(5) if shape[0] == 5 else J @ normal(5)
    shortest = torch.linalg.pinv(J) @ y
    with pytest.warns(ttcg.AccuracyWarning, match="lacks full rank.*1e-10 times"):
        assert_close(J @ ttcg.lstsq(kind(J), y, method=method), J @ shortest)
    damping = 1e-10 * float(torch.linalg.matrix_norm(J, 2)) ** 2
    assert relative_error(ttcg.lstsq(kind(J), y, damping, method=method), shortest) < 1e-4


def test_a_large_graph_gives_its_potential_up_to_a_constant(monkeypatch):
    n, edges = 2000, 12_000
    ends = torch.randint(n, (2 * edges,))
    J = ttcg.CSR(2 * torch.arange(edges + 1), ends, double([-1, 1]).repeat(edges), columns=n)
    monkeypatch.delattr(ladder, "Factored")  # which would take seconds, and add nothing
    y = J @ normal(n)
    with pytest.warns(ttcg.AccuracyWarning, match="lacks full rank"):
        assert_close(J @ ttcg.lstsq(J, y), y)
    assert_close(J @ ttcg.lstsq(J, y, xtol=math.inf), y)


@each_kind
@each_start
def test_a_solution_that_cancels_is_no_reason_to_warn(kind, method):
    J, y = double([[1, 1], [1, 2], [1, 3]]) / 3, double([1, -2, 1])
    assert ttcg.lstsq(kind(J), y, method=method).abs().max() < 1e-14
    assert not ttcg.lstsq(kind(J), 0 * y, method=method).any()
    t = ttcg.Taylor([double(1), 1.0], order=3)
    assert ttcg.lstsq(kind(J * t), (y + 1) * t, method=method).coeffs[1:].abs().max() < 1e-8


@each_kind
@pytest.mark.parametrize("wide", [False, True])
def test_derivatives_of_an_ill_conditioned_problem(kind, wide):
    J = fits.with_singular_values(12, torch.logspace(0, -9, 5).double())
    J = J.mT if wide else J
    x = J.mT @ normal(5) if wide else normal(5)
    y, t = J @ x, double(0)
    expected = fits.exact(J, y)

    def ours(t):
        return ttcg.lstsq(kind(J * (1 + t)), y)

    series = ours(ttcg.Taylor([t, 1.0], order=2)).coeffs
    for found in series[0], -series[1], series[2], -func.jacfwd(ours)(t):
        assert relative_error(found, expected) < 1e-5
    weights = normal(J.shape[1])
    gradient = func.grad(lambda y: weights @ ttcg.lstsq(kind(J), y))(y)
    assert relative_error(gradient, fits.exact(J.mT, weights)) < 1e-5


@each_kind
@each_shape
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
def test_gradcheck(kind, shape, dtype):
    inputs = normal(*shape, dtype=dtype), normal(2, shape[0], 1, dtype=dtype), double(0.3)
    inputs = [tensor.requires_grad_() for tensor in inputs]

    def ours(J, y, damping):
        return ttcg.lstsq(kind(J), y, damping)

    assert gradcheck(ours, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert gradgradcheck(ours, inputs, check_fwd_over_rev=True, fast_mode=True)


@each_kind
@each_shape
@each_start
@pytest.mark.parametrize("dims", [(0, None, None), (None, 0, None), (None, None, 0), (0, 0, 0)])
def test_vmap(kind, shape, method, dims):
    stacks = normal(4, *shape), normal(4, shape[0]), 0.1 + normal(4).abs()
    inputs = [stack[0] if dim is None else stack for stack, dim in zip(stacks, dims, strict=True)]

    def ours(J, y, damping):
        return ttcg.lstsq(kind(J), y, damping, method=method)

    for transform in (lambda f: f), (lambda f: func.jacrev(f, (0, 1, 2))), func.jacfwd:
        found, expected = (func.vmap(transform(f), dims)(*inputs) for f in (ours, direct))
        assert_close(found, expected)


@each_kind
@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr")
def test_tracers_and_modes(kind):
    J, dJ, y = normal(5, 3), normal(5, 3), normal(5)
    x, dx = func.jvp(lambda J: direct(J, y, 0), (J,), (dJ,))

    def ours(J):
        return ttcg.lstsq(kind(J), y)

    assert_close(func.linearize(ours, J)[1](dJ), dx)
    with forward_ad.dual_level():
        assert_close(tuple(forward_ad.unpack_dual(ours(forward_ad.make_dual(J, dJ)))), (x, dx))
    with torch.inference_mode():
        assert_close(ours(J.clone()), x)
    with torch.autocast("cpu"):
        assert_close(ttcg.lstsq(kind(J.float()), y.float()), x.float())
    assert ttcg.lstsq(J.to("meta"), y.to("meta")).shape == (3,)
    compiled = torch.compile(lambda J: ours(J).sum(), backend="aot_eager")
    (gradient,) = torch.autograd.grad(compiled(J.requires_grad_()), J)
    assert_close((gradient * dJ).sum(), dx.sum())


@each_kind
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (0, 4, 2)])
def test_empty_problems(kind, shape):
    x = ttcg.lstsq(kind(normal(*shape)), normal(*shape[:-1]))
    assert x.shape == (*shape[:-2], shape[-1]) and not x.any()


@each_kind
@each_shape
def test_the_options_of_cg(kind, shape):
    J, y = normal(2, *shape) * torch.arange(1, shape[1] + 1), normal(2, shape[0])
    expected, N = direct(J, y, 0.1), (J.mT @ J if shape[0] > 3 else J @ J.mT) + 0.1 * torch.eye(3)
    for exact in ttcg.precondition.cholesky(N), lambda r: torch.linalg.solve(N, r):
        assert_close(ttcg.lstsq(kind(J), y, 0.1, preconditioner=exact, maxiter=2), expected)
    for name in None, "jacobi", "lowrank", ttcg.precondition.jacobi(N):
        assert_close(ttcg.lstsq(kind(J), y, 0.1, preconditioner=name), expected)
    for name in "cholesky", "amg":
        with pytest.raises(ValueError, match="no stored normal matrix"):
            ttcg.lstsq(kind(J), y, preconditioner=name)
    with pytest.raises(ttcg.ConvergenceError, match="preconditioner is not"):
        ttcg.lstsq(kind(J), y, preconditioner=torch.neg)
    with pytest.raises(ttcg.ConvergenceError, match="maxiter=1") as raised:
        ttcg.lstsq(kind(J), y, maxiter=1)
    assert raised.value.info.iterations.tolist() == [1, 1]


def test_a_fixed_budget_gives_the_iterate_and_a_start_is_used():
    J, y = normal(30, 10), normal(30)
    b = J.T @ y
    first = b * (b @ b) / (J @ b).square().sum()
    with pytest.warns(ttcg.ConvergenceWarning):
        assert_close(ttcg.lstsq(J, y, maxiter=1, preconditioner=None, on_maxiter="warn"), first)
    x = direct(J, y, 0)
    assert_close(ttcg.lstsq(J, y, x0=x, maxiter=1), x)
    with pytest.raises(ValueError, match="x0 must have"):
        ttcg.lstsq(J, y, x0=y)


def test_an_overflowing_gradient_passes_through():
    y = normal(5, 2).requires_grad_()
    ttcg.lstsq(normal(5, 3), y).backward(double([1, math.inf]).expand(3, 2))
    assert y.grad.isfinite().all(0).tolist() == [True, False]


@each_shape
def test_a_matvec_outside_autograd_is_refused(shape):
    J, y = normal(*shape), normal(shape[0])
    with pytest.raises(ValueError, match="transpose of the matvec"):
        ttcg.lstsq(ttcg.MatrixFree(lambda v: J @ v.detach(), shape), y)
    hidden = ttcg.MatrixFree(lambda v, J: J.detach() @ v, shape, (J.requires_grad_(),))
    with pytest.raises(ValueError, match="outside autograd"):
        ttcg.lstsq(hidden, y).sum().backward()
    with pytest.raises(ValueError, match="captured"):
        ttcg.lstsq(ttcg.MatrixFree(lambda v: J @ v, shape), y)
