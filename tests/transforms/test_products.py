"""`A @ x` and `CSR.assembler`, with series and under transforms."""

import hypothesis
import pytest
import torch
from hypothesis import strategies as st

import torch_ttcg as ttcg
from tests.systems import as_csr, as_matrix_free
from tests.transforms.helpers import (
    EVERY_FIRST,
    EVERY_SECOND,
    assert_close,
    each_field,
    leaves,
    value_and_gradients,
)

each_operator = pytest.mark.parametrize("kind", [as_csr, as_matrix_free])


@each_operator
@each_field
def test_products_of_series_in_every_mode(kind, dtype):
    def product(A, x):
        return (kind(ttcg.Taylor(A)) @ ttcg.Taylor(x)).coeffs

    A, x = leaves([torch.randn(2, 3, 3, dtype=dtype), torch.randn(2, 2, 3, 2, dtype=dtype)])
    assert_close(product(A, x), torch.stack([A[0] @ x[0], A[0] @ x[1] + A[1] @ x[0]]))
    assert torch.autograd.gradcheck(product, (A, x), fast_mode=True, **EVERY_FIRST)
    assert torch.autograd.gradgradcheck(product, (A, x), fast_mode=True, **EVERY_SECOND)


@each_operator
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_summed_in_single(kind, dtype):
    A, x = leaves([torch.randn(40, 40).to(dtype), torch.randn(40).to(dtype)])
    found, expected = kind(A) @ x, (A.double() @ x.double()).to(dtype)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), (A, x)) for y in (found, expected)))


@each_operator
def test_autocast_promotes_a_product(kind):
    A, x = torch.randn(5, 5), torch.randn(5).bfloat16()
    with torch.autocast("cpu"):
        found = kind(A) @ x
    torch.testing.assert_close(found, A @ x.float())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.int64], ids=str)
def test_mixed_dtypes_are_named(dtype):
    with pytest.raises(TypeError, match=f"{dtype} and torch.float32"):
        as_csr(torch.eye(2)) @ torch.ones(2, dtype=dtype)


@hypothesis.given(st.data(), st.integers(1, 5), st.sampled_from([(), (2,)]), st.booleans())
def test_assembly_sums_triplets_and_fixes_rows(data, n, batch, as_mask):
    index = st.integers(0, n - 1)
    pairs, fixed = data.draw(st.lists(st.tuples(index, index))), data.draw(st.lists(index))
    row, col = torch.tensor(pairs, dtype=torch.int64).reshape(-1, 2).T
    values = torch.randn(2, *batch, len(pairs), dtype=torch.float64)
    expected = torch.zeros(2, *batch, n, n, dtype=torch.float64)
    for entry, (i, j) in enumerate(pairs):
        if i not in fixed and j not in fixed:
            expected[..., i, j] += values[..., entry]
    for i in fixed:
        expected[0, ..., i, i] = 1

    mask = torch.tensor([i in fixed for i in range(n)])
    assemble = ttcg.CSR.assembler(row, col, n, mask if as_mask else fixed)
    assert_close(assemble(values[0]).to_dense(), expected[0])
    assert_close(assemble(ttcg.Taylor(values)).to_dense().coeffs, expected)
    assert_close(torch.vmap(assemble)(values[:1]).to_dense(), expected[:1])


def test_an_assembled_series_reaches_the_solve():
    """Springs in a row, of stiffness exp(theta): each stretches by its load over that."""
    left = torch.arange(4)
    row, col = torch.cat([left, left + 1] * 2), torch.cat([left, left + 1, left + 1, left])
    assemble = ttcg.CSR.assembler(row, col, 5, fixed=[0])
    pull = torch.tensor([0, 0, 0, 0, 1.0], dtype=torch.float64)

    def solved(theta):
        k = ttcg.Taylor(theta, 3).exp()
        X = ttcg.solve(assemble(torch.cat([k, k, -k, -k])), pull, rtol=1e-13)
        return X[1:].log().coeffs

    def exact(theta):
        return (-ttcg.Taylor(theta, 3)).exp().cumsum(0).log().coeffs

    theta = [torch.randn(2, 4, dtype=torch.float64)]
    assert_close(value_and_gradients(solved, theta), value_and_gradients(exact, theta))
