"""Matrices, good and malformed, that the CUDA tests share."""

import torch

from tests.systems import as_csr

BAD_PATTERNS = {
    "large_column": ([0, 1, 2, 3], [0, 3, 2]),
    "negative_column": ([0, 1, 2, 3], [0, -(2**40), 2]),
    "falling": ([0, 2, 1, 3], [0, 1, 2]),
    "past_the_end": ([0, 1, 2**40, 3], [0, 1, 2]),
    "late_start": ([1, 1, 2, 3], [0, 1, 2]),
    "early_end": ([0, 1, 2, 2], [0, 1, 2]),
}
KINDS = {
    "dense": lambda a: a,
    "column_major": lambda a: a.mT.contiguous().mT,
    "csr32": lambda a: as_csr(a, torch.int32, keep_zeros=False),
    "csr64": lambda a: as_csr(a, keep_zeros=False),
}


def banded(n, dtype=torch.float64, batch=()):
    """Hermitian, and so dominant on its diagonal that a few iterations solve it."""
    a = torch.randn(*batch, n, n, dtype=dtype).triu(1).tril(2) / 50
    return a + a.mH + torch.diag_embed(1 + torch.rand(*batch, n, dtype=dtype.to_real()))
