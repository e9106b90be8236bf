"""Inputs, and answers that owe nothing to the package's Taylor arithmetic."""

import mpmath
import pytest
import torch

ORDER = 6
DOUBLES = pytest.mark.parametrize(
    "dtype", [torch.float64, torch.complex128], ids=["real", "complex"]
)


def random(*shape, dtype=torch.float64, order=ORDER):
    """Coefficients whose constant term has singular values from 1 to 3."""
    coeffs = torch.randn(order + 1, *shape, dtype=dtype) / 3
    U, _, Vh = torch.linalg.svd(coeffs[0], full_matrices=False)
    coeffs[0] = U * torch.linspace(1, 3, min(shape[-2:]), dtype=torch.float64).to(dtype) @ Vh
    return coeffs


def hermitian(*shape, dtype=torch.float64, order=ORDER):
    """Hermitian coefficients whose constant term has the eigenvalues 1, 2, ..."""
    coeffs = torch.randn(order + 1, *shape, dtype=dtype) / 3
    Q = torch.linalg.qr(coeffs[0]).Q
    coeffs[0] = Q * torch.arange(1, shape[-1] + 1) @ Q.mH
    return (coeffs + coeffs.mH) / 2


def unitary(n, dtype=torch.float64, order=ORDER):
    """exp(t K) Q for a skew K."""
    K = torch.randn(n, n, dtype=dtype) / 3
    coeffs = [torch.linalg.qr(K).Q]
    for k in range(1, order + 1):
        coeffs.append((K - K.mH) @ coeffs[-1] / k)
    return torch.stack(coeffs)


def times(first, *others):
    """The truncated product of series of matrices."""
    for other in others:
        terms = range(len(first))
        first = torch.stack([sum(first[j] @ other[k - j] for j in range(k + 1)) for k in terms])
    return first


def diag(values, like):
    return torch.diag_embed(values).to(like.dtype)


def assert_series(actual, expected, tolerance=1e-11):
    """Each coefficient agrees, relative to the largest entry up to its order."""
    actual = getattr(actual, "coeffs", actual)
    assert actual.shape == expected.shape
    assert actual.dtype == expected.dtype
    if expected.numel():
        errors = (actual - expected).abs().reshape(len(actual), -1).amax(1)
        sizes = expected.abs().reshape(len(actual), -1).amax(1).cummax(0).values
        sizes = torch.where(sizes == 0, sizes.max() if sizes.any() else 1, sizes)
        assert (errors <= tolerance * sizes).all(), errors / sizes


def assert_orthonormal(Q, tolerance=1e-11):
    gram = times(Q.mH, Q)
    expected = torch.zeros_like(gram)
    expected[0] = torch.eye(Q.shape[-1])
    assert_series(gram, expected, tolerance)


def by_mpmath(function, *series):
    """Coefficients of a function of matrix polynomials, by interpolation at a tiny spacing."""
    terms = len(series[0])
    with mpmath.workdps(20 * (terms + 3)):
        spacing = mpmath.mpf(10) ** -20
        matrices = [[mpmath.matrix(c.tolist()) for c in coeffs] for coeffs in series]
        samples = []
        nodes = range(1, terms + 1)
        for j in nodes:
            powers = [(j * spacing) ** k for k in range(terms)]
            value = function(
                *[sum(c * p for c, p in zip(m, powers, strict=True)) for m in matrices]
            )
            samples.append(value if isinstance(value, mpmath.matrix) else mpmath.matrix([value]))
        weights = mpmath.matrix([[j**k for k in range(terms)] for j in nodes]) ** -1
        coeffs = [
            sum(sample * weights[k, j] for j, sample in enumerate(samples)) / spacing**k
            for k in range(terms)
        ]
        rows = [[[complex(x) for x in row] for row in c.tolist()] for c in coeffs]
    result = torch.tensor(rows, dtype=torch.complex128)
    return result if series[0].is_complex() else result.real
