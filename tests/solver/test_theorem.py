"""The paper's theorem: a symmetric series ends within n iterations, whatever the order."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_ttcg as ttcg
from tests.solver import exact
from tests.systems import direct_series, each_own_kind, relative_error, spd


def symmetric_series(n, seed, active, gap=0):
    """Integer A and b. b_0 excites only `active` eigenvectors, and b has `gap` zero terms next."""
    rng = np.random.default_rng(seed)
    A = [np.diag(np.arange(n) + 3)]
    for _ in range(2):
        upper = np.triu(rng.integers(-1, 2, (n, n)))
        A.append((upper + np.triu(upper, 1).T) * (gap == 0))
    b = [rng.integers(1, 4, n) * (np.arange(n) < active), *[np.zeros(n, int)] * gap]
    return A, [*b, rng.integers(1, 4, n), rng.integers(-2, 3, n)]


def exact_iterates(A, b, order):
    return exact.iterates([exact.fractions(a) for a in A], [exact.fractions(v) for v in b], order)


@given(
    st.integers(1, 5), st.integers(0, 6), st.integers(0, 5), st.integers(0, 2), st.integers(0, 99)
)
def test_exact_arithmetic_ends_within_n_iterations(n, order, active, gap, seed):
    A, b = symmetric_series(n, seed, max(active, 1), gap)
    found = exact_iterates(A, b, order)
    assert len(found) <= n
    image = exact.times([exact.fractions(a) for a in A], found[-1][0], order + 1, np.dot)
    assert np.array_equal(image, exact.times([1], b, order + 1))


@each_own_kind
@pytest.mark.parametrize(
    ("n", "active", "gap", "jumps_to"),
    [(4, 4, 0, set()), (5, 1, 0, {1}), (5, 2, 0, {1}), (5, 2, 1, {2})],
)
@pytest.mark.parametrize("seed", range(3))
def test_compiled_method_follows_the_exact_iterates(kind, n, active, gap, jumps_to, seed):
    A, b = symmetric_series(n, seed, active, gap)
    expected = exact_iterates(A, b, 4)
    assert {power for _, power in expected} >= jumps_to

    seen = []
    ttcg.taylor_solve(
        [kind(torch.tensor(a).double()) for a in A],
        [torch.tensor(v).double() for v in b],
        4,
        method="ttcg",
        preconditioner=None,
        rtol=1e-9,
        callback=lambda state: seen.append(state.x.coeffs),
    )
    assert len(seen) == len(expected)
    for ours, (theirs, _) in zip(seen, expected, strict=True):
        assert relative_error(ours, torch.tensor(np.array(theirs, dtype=float))) < 1e-9


def test_a_jump_keeps_the_direction():
    """Restarting at the jump would take 7 iterations."""
    A = torch.diag(torch.tensor([1.0, 2.0, 3.0])).double()
    b = [torch.tensor([1.0, 0.0, 0.0]).double(), torch.ones(3).double()]
    _, info = ttcg.taylor_solve_ex(A, b, 4, method="ttcg", preconditioner=None)
    assert info.iterations == 3


@pytest.mark.parametrize(("dtype", "condition"), [(torch.float64, 1e4), (torch.float32, 1e2)])
def test_the_guard_keeps_high_orders_right(dtype, condition):
    A = [spd(200, dtype, condition=condition), spd(200, dtype, condition=2) - torch.eye(200)]
    b = [torch.randn(200, 1, dtype=dtype)]
    X, info = ttcg.taylor_solve_ex(A, b, 6, method="ttcg", preconditioner=None)
    plain = ttcg.taylor_solve_ex(A, b, 6, method="sequential", preconditioner=None)[1]
    for ours, theirs in zip(X.coeffs, direct_series(A, b, 6), strict=True):
        assert relative_error(ours, theirs) < (1e-8 if dtype == torch.float64 else 1e-3)
    assert info.iterations <= 1.1 * plain.iterations
