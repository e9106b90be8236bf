"""How much each unknown matters, so that its unit need not."""

import math

import torch
from torch import Tensor

from torch_ttcg._drivers.search.inner import noise_like
from torch_ttcg._drivers.search.points import Point, SquaresPoint

_FEW = 16  # up to here, a product for each unknown is no dearer than an estimate
_DRAWS = 8
_ROUNDS = 3
_TOLERATED = 10.0  # a spread that CG copes with, and that hides an estimate's noise


def sensitivities(point: Point) -> Tensor:
    """The lengths of the Jacobian's columns, or the roots of the Hessian's diagonal; roughly."""
    x = point.x
    if len(x) <= _FEW:
        axes = torch.eye(len(x), dtype=x.dtype, device=x.device)
        if isinstance(point, SquaresPoint):
            return _rms([point.jacobian(axis) for axis in axes], 1) * len(point.residual) ** 0.5
        return torch.stack([point.hessian(axis) for axis in axes]).diagonal().abs().sqrt()
    if isinstance(point, SquaresPoint):
        return _rms([point.transposed(z) for z in noise_like(point.residual.expand(_DRAWS, -1))], 0)
    # Equilibrate: each round brings the rows of the scaled Hessian closer to unit length.
    scale = torch.ones_like(x)
    for draws in noise_like(x.expand(_ROUNDS, _DRAWS, -1)):
        scale = usable(scale.sqrt() * _rms([point.hessian(z / scale) for z in draws], 0).sqrt())
    return scale


def _rms(vectors: list[Tensor], dim: int) -> Tensor:
    return torch.stack(vectors).double().square().mean(dim).sqrt().to(vectors[0].dtype)


def usable(sizes: Tensor) -> Tensor:
    """With a typical size where there is none."""
    known = (sizes > 0) & (sizes < math.inf)
    return sizes if known.all() else sizes.where(known, sizes[known].median().nan_to_num(1.0))


def outliers(sizes: Tensor) -> Tensor | None:
    """The factors that bring all sizes near the typical one. None if they are there already."""
    sizes = usable(sizes)
    ratios = sizes / sizes[:: 1 + len(sizes) // 1000].median()
    tolerated = ratios.clamp(1 / _TOLERATED, _TOLERATED)
    return None if torch.equal(ratios, tolerated) else ratios / tolerated
