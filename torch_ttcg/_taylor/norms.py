"""Norms of a whole series, over all its entries and orders."""

import math

import torch
from torch import Tensor

from torch_ttcg._taylor.series import Taylor


def taylor_norm(X: Taylor, gamma: float = 1.0, ord: float = 2) -> Tensor:
    """The sum of ``gamma^k |X_k|``, with the ``ord``-norm over all entries.

    It bounds ``|X(t)|`` for ``|t| <= gamma``.
    """
    coeffs = _checked(X, "ord", ord)
    if not isinstance(gamma, Tensor) and not 0 <= gamma < math.inf:
        raise ValueError(f"gamma must be finite and non-negative; got {gamma!r}")
    # Horner's rule forms no power of gamma, which could overflow where the sum does not.
    return Taylor(_row_norms(coeffs.reshape(X.order + 1, math.prod(X.shape)), ord))(gamma)


def sobolev_norm(X: Taylor, p: float = 2) -> Tensor:
    """``(sum of |X_k|_p^p)^(1/p)``, for ``1 <= p <= inf``."""
    return _row_norms(_checked(X, "p", p).flatten()[None], p)[0]


def _checked(X: Taylor, name: str, exponent: float) -> Tensor:
    if not isinstance(X, Taylor):
        raise TypeError(f"X must be a Taylor; got {type(X).__name__}")
    if not (isinstance(exponent, (int, float)) and exponent >= 1):
        raise ValueError(f"{name} must be a number from 1 to inf; got {exponent!r}")
    return X.coeffs


def _row_norms(rows: Tensor, p: float) -> Tensor:
    """Each row is scaled by its largest entry, so that no power overflows or underflows."""
    sizes = rows.abs()
    if not rows.shape[1]:
        return sizes.sum(1)
    scale = sizes.detach().amax(1)
    scale = torch.where((scale > 0) & scale.isfinite(), scale, 1)
    return scale * torch.linalg.vector_norm(sizes / scale[:, None], p, dim=1)
